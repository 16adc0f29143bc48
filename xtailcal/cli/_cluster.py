"""Computing a lazy result on threads or on a cluster, with progress shown only on a terminal."""

import contextlib
import logging
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import xarray as xr

from xtailcal._errors import InputError

_CONNECT_SECONDS = 10


def compute(result: xr.Dataset, workers: int | None, scheduler: str | None) -> xr.Dataset:
    """`result` in memory: from threads, from a new local cluster, or from a `scheduler`."""
    watched = sys.stderr is not None and sys.stderr.isatty()
    if workers is None and scheduler is None:
        from dask.diagnostics import ProgressBar

        with ProgressBar(minimum=1, out=sys.stderr) if watched else contextlib.nullcontext():
            return result.compute()
    with _client(workers, scheduler) as client:
        from distributed import progress

        future = client.compute(result)
        if watched:
            with contextlib.redirect_stdout(sys.stderr):
                progress(future, notebook=False)
                print()
        return future.result()


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A dask client, whose failures become refusals. A local cluster listens on loopback only."""
    try:
        from distributed import Client, KilledWorker, LocalCluster
    except ImportError as error:
        raise InputError(
            "Clusters need dask.distributed: install xtailcal[distributed]."
        ) from error

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            cluster = LocalCluster(
                n_workers=workers,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
                local_directory=stack.enter_context(tempfile.TemporaryDirectory()),
            )
            stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(scheduler or cluster, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a dask scheduler at '{scheduler}': check the address, "
                "and that it is running."
            ) from error
        try:
            yield client
        except KilledWorker as error:
            raise InputError(
                "Workers keep dying on the same task: give each more memory, or use fewer."
            ) from error
