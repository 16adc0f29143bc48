"""The one place that touches private attributes of xarray, dask and numba.

Each function has an answer for a release that lacks them: slower or more careful, never wrong.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import xarray as xr


def in_memory(variable: xr.Variable) -> bool:
    """Whether the values are read. If that cannot be told, they are treated as still on disk."""
    return variable.chunks is None and getattr(variable, "_in_memory", variable.ndim == 0)


def unread_data(variable: xr.Variable) -> Any:
    """The object that holds the values, without reading them."""
    return getattr(variable, "_data", variable)


def layer_names(array: Any) -> set[str]:
    """The names of the dask arrays that `array` is computed from, and its own."""
    graph = array.__dask_graph__()
    layers = getattr(graph, "layers", None)
    return {key[0] if isinstance(key, tuple) else key for key in layers or graph}


def file_array(array: Any) -> Any | None:
    """The file's own lazy array, for a dask array that xarray has made straight from it."""
    if not array.name.startswith(("open_dataset", "xarray-")):
        return None
    key = f"original-{array.name}"
    layers = getattr(array.__dask_graph__(), "layers", {})
    return layers[key][key] if key in layers else None


def with_forgiving_cache(kernel: Any) -> Any:
    """A function of numba's that rebuilds a damaged cache, and does without a full one."""
    cache = getattr(kernel, "_cache", None)
    if not all(hasattr(cache, name) for name in ("load_overload", "save_overload", "flush")):
        return kernel

    def forgiving(step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except Exception:  # unpickling a damaged file raises errors of any kind
            with contextlib.suppress(OSError):
                kernel._cache.flush()
            return None

    for name in "load_overload", "save_overload":
        setattr(cache, name, functools.partial(forgiving, getattr(cache, name)))
    return kernel
