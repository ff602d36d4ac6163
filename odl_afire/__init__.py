"""Basis material images from multispectral CT scans on mismatched rays, as a plugin for ODL."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that the command answers before ODL has loaded.
_PUBLIC = {
    "physics": "Spectrum Material estimate_spectrum",
    "projector": "ray_transform fbp parallel_geometry fan_geometry sort_views",
    "projector.beam": "UnsupportedGeometryError",
    "operators": "MultispectralTransform DiagonalRayTransform SpectralMap MaterialMixing",
    "operators.inner_inverses": "CGInverse LBFGSInverse SIRTInverse PCGInverse",
    "operators.jacobian_inverses": "afire_inverse RayJacobianInverse",
    "solvers.newton": "simplified_newton DivergenceError ReconstructionWarning",
    "solvers.published": "afire",
    "solvers.anderson": "Anderson",
    "solvers.reconstruction": "reconstruct",
    "solvers.result": "Result Status",
    "solvers.comparison": "compare_inner_inverses",
    "solvers.comparison_table": "Comparison",
    "solvers.theory": "convergence_report",
    "solvers.theory_report": "ConvergenceReport",
    "solvers.callbacks": "History ProgressBar",
    "solvers.calibration": "estimate_offset fit_filtration Filtration",
    "io": "load_scan",
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
_PACKAGES = ["physics", "projector", "operators", "solvers", "baselines", "imaging", "io"]
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
