"""Released import paths whose code has moved. Nothing inside the package uses them."""

import importlib
import importlib.util
import sys
from typing import Any

MODULES = {
    "odl_afire.solvers.calibration": "odl_afire.calibration",
    "odl_afire.solvers.regularized": "odl_afire.reconstruction.regularized",
}
#: The names of `odl_afire.io` that now live in `odl_afire.workflow`.
IO_NAMES = ["describe", "reconstruct_to", "reconstruct_volume"]


def io_name(name: str) -> Any:
    """Look up a name that has left `odl_afire.io`."""
    if name not in IO_NAMES:
        raise AttributeError(f"module 'odl_afire.io' has no attribute {name!r}")
    return getattr(importlib.import_module("odl_afire.workflow"), name)


class _MovedModules:
    """Finds and loads an old path, when it is first imported, as the module at the new one."""

    def find_spec(self, name: str, *_: Any) -> Any:
        return importlib.util.spec_from_loader(name, self) if name in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(MODULES[module.__name__])


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(_MovedModules())
