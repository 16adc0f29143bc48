"""Kernels: the few loops that numba compiles, as NumPy is too slow for them on a large archive."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast, overload

import numpy as np

from xtailcal._private import with_forgiving_cache
from xtailcal._types import Array

# For no more series than this, NumPy and SciPy finish a statistic sooner than a kernel is loaded,
# let alone compiled.
FEW_SERIES = 32
# NumPy goes through so many values in about the time that it takes to import numba.
_LARGE_ARCHIVE = 5_000_000
_IS_LARGE = contextvars.ContextVar("is_large", default=False)
# For `in_numpy`: the function itself is quick enough in Python.
AS_WRITTEN: Any = object()

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Kernel:
    """A function that is compiled on first use, releases the GIL and is cached on disk.

    If it has a counterpart `in_numpy`, that serves unless the work is on a large archive. A small
    job then never imports numba.

    numba's cache notices changes only to a kernel's own file, so a kernel may use no constant or
    kernel of another. A test holds them to that. `reorder_sums` lets sums vectorise.
    """

    def __init__(
        self, function: Callable[..., Any], in_numpy: Callable[..., Any] | None, reorder_sums: bool
    ) -> None:
        self.function, self._reorder_sums = function, reorder_sums
        self.in_numpy = function if in_numpy is AS_WRITTEN else in_numpy

    def __call__(self, *arguments: Any) -> Any:
        if self.in_numpy is not None and not _IS_LARGE.get():
            return self.in_numpy(*arguments)
        return self.compiled(*arguments)

    @functools.cached_property
    def compiled(self) -> Any:
        import numba

        options = {
            "nogil": True,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,  # which nothing calls, and which takes time to compile
            "fastmath": {"reassoc"} if self._reorder_sums else False,
        }
        try:
            return with_forgiving_cache(numba.njit(cache=True, **options)(self.function))
        except RuntimeError:
            # Neither the package's folder nor the home folder is writable, as on some clusters.
            return numba.njit(**options)(self.function)

    @property
    def _numba_type_(self) -> Any:
        """By this, numba lets one kernel call another."""
        return self.compiled._numba_type_


@overload
def compiled(function: _Function) -> _Function: ...
@overload
def compiled(
    *, in_numpy: Callable[..., Any] | None = None, reorder_sums: bool = False
) -> Callable[[_Function], _Function]: ...
def compiled(function: Any = None, *, in_numpy: Any = None, reorder_sums: bool = False) -> Any:
    """Make a function a `Kernel`."""
    if function is None:
        return functools.partial(compiled, in_numpy=in_numpy, reorder_sums=reorder_sums)
    return cast(Any, Kernel(function, in_numpy, reorder_sums))


@contextlib.contextmanager
def archive_of(n_values: int) -> Iterator[None]:
    """Say on how large an archive this thread is working, which decides whether kernels pay."""
    token = _IS_LARGE.set(n_values >= _LARGE_ARCHIVE)
    try:
        yield
    finally:
        _IS_LARGE.reset(token)


def read_only(array: Array) -> Array:
    """`array`, contiguous and read-only: numba compiles anew for each set of array flags."""
    array = np.ascontiguousarray(array).view()
    array.flags.writeable = False
    return array
