"""The ``xtailcal`` command: arguments in, accessor called, files out."""

from xtailcal.cli._commands import main

__all__ = ["main"]
