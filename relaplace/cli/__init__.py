"""The command line."""

from relaplace.cli.commands import main

__all__ = ["main"]
