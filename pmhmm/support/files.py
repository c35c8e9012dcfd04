"""The one function that writes a file."""

import os
import secrets
import stat
from pathlib import Path


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Whole or not at all. An earlier file keeps its mode, and a symbolic link stays one."""
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        Path(path).write_bytes(content)
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {target.parent} does not exist. Create it, or save elsewhere."
        )
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is read-only. Make it writable, or choose another name.")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    draft = target.with_name(f".pmhmm-{secrets.token_hex(6)}.tmp")
    try:
        draft.touch(0o666 if mode is None else 0o600, exist_ok=False)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        draft.replace(target)
    except OSError as error:
        if error.errno:
            error.filename = str(path)  # and not the draft's
        raise
    finally:
        draft.unlink(missing_ok=True)
