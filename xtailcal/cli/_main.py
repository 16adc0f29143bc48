"""The program, which turns a refusal into one sentence and the exit status 2."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import click

from xtailcal._errors import InputError, PairingWarning
from xtailcal._version import __version__
from xtailcal.cli._commands import (
    apply_command,
    assess_command,
    compare_command,
    condense_command,
    evaluate_command,
    fit_command,
    inspect_command,
    monitor_command,
    plot_command,
)
from xtailcal.cli._options import UNPRINTED

# Searching the libraries' own objects for garbage would take a fifth of a small job.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000
_SECONDS_TO_UNWIND = 2
_STOPPING = ("SIGTERM", "SIGINT", "SIGHUP")


class _Refusal(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        context.with_resource(_as_batch_job())
        # The commands give these warnings themselves, once and with the names of their own options.
        context.with_resource(warnings.catch_warnings(action="ignore", category=PairingWarning))
        try:
            super().invoke(context)
        except InputError as error:
            from xtailcal.cli._printing import terminal_text

            raise _Refusal(terminal_text(error.args[0])) from error
        except MemoryError as error:
            raise _Refusal(
                "This needs more memory than the process may have: select fewer cases with --sel, "
                "or keep fewer dimensions."
            ) from error
        if cause := context.meta.get(UNPRINTED):
            raise _Refusal(f"Cannot print the outcome ({cause}): check where the output goes.")


def _stop(number: int, frame: object) -> None:
    """Unwind on a signal, which removes temporary files and closes any cluster.

    A signal that arrives while xarray holds its lock on a file leaves that lock held, and unwinding
    then waits for it for ever. So the process is ended outright if it is still there after a while.
    """

    def end_outright() -> None:
        from xtailcal.results import remove_temporary_files

        remove_temporary_files()
        os._exit(128 + number)

    timer = threading.Timer(_SECONDS_TO_UNWIND, end_outright)
    timer.daemon = True
    timer.start()
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    sys.exit(128 + number)


@contextlib.contextmanager
def _as_batch_job() -> Iterator[None]:
    """Settings of the process for the length of one command."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a log in ASCII must not end the run
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _STOPPING if hasattr(signal, name)):
                if signal.getsignal(number) != signal.SIG_IGN:
                    undo.callback(signal.signal, number, signal.signal(number, _stop))
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        yield


@click.group(
    cls=_Commands,
    commands=[
        assess_command,
        compare_command,
        fit_command,
        apply_command,
        monitor_command,
        evaluate_command,
        inspect_command,
        plot_command,
        condense_command,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="xtailcal")
def main() -> None:
    """Find out whether a probabilistic forecast can be trusted for extremes.

    \b
    Examples:
      xtailcal inspect forecasts.nc observations.nc
      xtailcal assess forecasts.nc observations.nc
      xtailcal compare old.nc new.nc observations.nc -t 10mm --report report.html
      xtailcal fit forecasts.nc observations.nc -t 10mm -o model.nc
      xtailcal monitor forecasts.nc observations.nc -t 10mm --state state.nc
    """
