"""How kernels are compiled. Importing this module imports numba, which is slow."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from xtailcal._types import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL, divide as NumPy does, and cache on disk."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the home folder is writable, as on some clusters.
        return numba.njit(**options)(function)


def plain(array: Array) -> Array:
    """`array`, contiguous and writeable: numba compiles anew for each set of array flags."""
    return np.require(array, requirements=["C", "W"])
