"""The command line."""

from pmleak.cli.app import main

__all__ = ["main"]
