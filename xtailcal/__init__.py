"""Tail calibration of probabilistic forecasts. Importing this registers ``Dataset.tailcal``.

The public interface is the names in ``__init__.pyi``, the accessor's methods and the command line.
Each name is imported when it is first used, as xarray, numba, dask and SciPy are slow to import.
"""

import lazy_loader

from xtailcal._registration import register_accessor as _register_accessor

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_register_accessor()
