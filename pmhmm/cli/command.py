"""Runs a subcommand, and turns what goes wrong into one line and an exit status."""

import importlib
import os
import sys

from pmhmm.cli.arguments import parser

# Reading a saved file needs libraries that a selection should not wait for.
_HOMES = {"select": "estimating", "fit": "estimating", "decode": "applying", "forecast": "applying"}


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(arguments)
    from pmhmm.support.display import tell  # it imports pandas, which the help does not need

    # A name must not crash a terminal that lacks its letters.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        home = importlib.import_module(f"pmhmm.cli.{_HOMES[options.command]}")
        getattr(home, options.command)(options)
    except KeyboardInterrupt:
        tell(["pmhmm: interrupted"])
        return 130
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, MemoryError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        tell([f"pmhmm: error: {message or 'out of memory'}"])
        return 1
    return 0
