"""Released import paths whose code has moved. Nothing inside the package uses them.

They are those that a manual showed, and those by which a pickle names a function or a class.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any

#: Modules that are gone, and where their names are now. Paths are within the package.
MODULES = {
    "io.outputs": ["workflow.outputs"],
    "io.record": ["workflow.description"],
    "io.results": ["io.writers.results", "io.writers.stores"],
    "io.scan": ["io.scan_file.scan"],
    "io.volume": ["workflow.volume"],
    "projector.beam": ["projector.geometry.beam", "projector.geometry.reading"],
    "projector.cone_beam": ["projector.geometry.cone_beam"],
    "projector.filtered_back_projection": ["projector.analytic.filtered_back_projection"],
    "projector.pickling": ["projector.geometry.pickling"],
    "projector.poses": ["projector.geometry.poses"],
    "projector.view_vectors": ["projector.geometry.view_vectors"],
    "reconstruction.gaps": ["sinogram.gaps"],
    "reconstruction.measurements": ["sinogram.measurements", "operators.data"],
    "reconstruction.regularized.functional_proximal": ["solvers.functional_proximal"],
    "solvers.calibration": ["calibration"],
    "solvers.calibration.filtration": ["calibration.filtration"],
    "solvers.calibration.offset": ["calibration.offset"],
    "solvers.comparison": ["analysis.comparison"],
    "solvers.comparison_table": ["analysis.comparison_table"],
    "solvers.reconstruction": ["reconstruction.steps"],
    "solvers.regularized": ["reconstruction.regularized"],
    "solvers.regularized.functional_proximal": ["solvers.functional_proximal"],
    "solvers.regularized.stages": ["reconstruction.regularized.stages"],
    "solvers.result": ["reconstruction.result"],
    "solvers.theory": ["analysis.theory"],
    "solvers.theory_report": ["analysis.theory_report"],
}
#: The names of `odl_afire.io` that now live in `odl_afire.workflow`.
IO_NAMES = ["describe", "reconstruct_to", "reconstruct_volume"]
#: Names that have left a module which is still there, each with its new path.
NAMES = {
    "calibration.channel": {"Channel": "calibration.channel.CalibratedChannel"},
    "io.scan_file.geometry": {"Grid": "io.scan_file.geometry.ImageGrid"},
    "imaging.plots": {"plot_overview": "imaging.overview.plot_overview"},
    "io": {name: f"workflow.{name}" for name in IO_NAMES},
    "projector.geometry": {
        name: f"projector.geometry.data_sheet.{name}"
        for name in ("cone_geometry", "fan_geometry", "parallel_geometry", "sort_views")
    },
}


def moved_names(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module in `NAMES`. It imports nothing until a name is asked for."""

    def look_up(name: str) -> Any:
        if (path := NAMES[_within(module)].get(name)) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = path.rpartition(".")
        return getattr(_imported(home), new_name)

    return look_up


class _MovedModules:
    """Loads an old path, when it is first imported, as the module or modules that replace it."""

    def find_spec(self, name: str, *_: Any) -> Any:
        is_ours = name.startswith(f"{__package__}.") and _within(name) in MODULES
        return importlib.util.spec_from_loader(name, self) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        homes = [_imported(path) for path in MODULES[_within(module.__name__)]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
        else:
            for home in homes:
                vars(module).update({k: v for k, v in vars(home).items() if k[0] != "_"})


def _within(module: str) -> str:
    return module.partition(".")[2]


def _imported(path: str) -> Any:
    return importlib.import_module(f".{path}", __package__)


def install() -> None:
    """Make the old paths importable."""
    # First, or Python would load a moved package's files a second time, under their old names.
    sys.meta_path.insert(0, _MovedModules())
