"""Registering the accessor as soon as xarray is imported, without being the one to import it.

xarray takes many times as long to import as ``xtailcal --help`` does to run.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_ACCESSOR = "xtailcal._accessor"


def register_accessor() -> None:
    """Now if xarray is there already, and else when it comes."""
    if "xarray" in sys.modules:
        importlib.import_module(_ACCESSOR)
    else:
        sys.meta_path.insert(0, _AfterXarray())


class _AfterXarray:
    """A finder that lets the others find xarray, and adds one step to its loading."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "xarray":
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name:  # one loader may serve many modules
                importlib.import_module(_ACCESSOR)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
