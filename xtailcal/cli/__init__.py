"""The ``xtailcal`` command: arguments in, accessor called, files out."""

from xtailcal.cli._main import main

__all__ = ["main"]
