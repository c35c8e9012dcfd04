"""Records what a release offers and saves: python -m tests.release.record FOLDER

Run it once, with that release's pmhmm first on the path. A folder is never written again.
"""

import json
import sys
from pathlib import Path

import pmhmm
from tests.release import program
from tests.release.interface import interface


def write(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries)]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder, results = Path(sys.argv[1]), program.fits() | program.others()
    folder.mkdir()
    write(folder / "interface.json", interface())
    write(folder / "readings.json", {k: program.readings(result) for k, result in results.items()})
    for name, result in results.items():
        pmhmm.save(result, folder / f"{name}.nc")
