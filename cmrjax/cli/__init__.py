"""The command line. It imports nothing heavy until a command runs, so that --help answers at once."""

from cmrjax.cli.commands import main

__all__ = ["main"]
