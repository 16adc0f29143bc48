import subprocess
import sys


def test_importing_registers_the_accessor_and_spares_the_slow_libraries():
    slow = {"numba", "matplotlib", "pint", "dask.array", "scipy.stats"}
    code = (
        f"import sys, xarray, xtailcal; xarray.Dataset().tailcal; print({slow} & {{*sys.modules}})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
