"""The `pmhmm` command."""

from pmhmm.cli.command import main

__all__ = ["main"]
