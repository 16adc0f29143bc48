"""Settings of the process for the length of one command."""

import atexit
import contextlib
import gc
import io
import signal
import sys
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def as_batch_job() -> Iterator[None]:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a log in ASCII must not end the run
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            # A batch system's SIGTERM then unwinds like Ctrl-C, which removes temporary files.
            previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            undo.callback(signal.signal, signal.SIGTERM, previous)
        # Searching the libraries' own objects for garbage would take a fifth of a small job.
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        yield
