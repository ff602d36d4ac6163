"""A scan to score, and the three methods that are scored on it."""

import contextlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...baselines import intrpl
from ...operators import MultispectralTransform
from ...projector.analytic.filters import WINDOWS
from ...reconstruction.result import Result
from ...reconstruction.steps import reconstruct
from ...sinogram.measurements import Measurements
from ...solvers.newton import DivergenceError, ReconstructionWarning
from ...solvers.published import afire

Scores = dict[str, float]

_FILTERS = [(window, 1.0) for window in WINDOWS] + [("hann", cut) for cut in (0.8, 0.65, 0.5, 0.4)]
_AFIRE_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Case:
    """Data with known images. ``score`` gives whatever is measured beside the relative error."""

    name: str
    op: MultispectralTransform
    data: list[np.ndarray]
    truth: np.ndarray
    score: Callable[[np.ndarray], Scores] = lambda images: {}
    options: dict[str, Any] = field(default_factory=dict)

    def error(self, images: np.ndarray) -> float:
        """The relative error of all images together."""
        return float(np.linalg.norm(images - self.truth) / np.linalg.norm(self.truth))

    def run(self) -> tuple[dict[str, dict[str, Any]], dict[str, np.ndarray]]:
        """Each method's scores and settings, and its images."""
        # The other two methods take no gaps, so they get them filled by interpolation.
        filled = Measurements.of(self.op, self.data, None, None, None).data
        found = {
            "reconstruct": self._ours(),
            "two-step": self._two_step(filled),
            "AFIRE": self._published(filled),
        }
        scores = {
            method: {"error": self.error(images)} | self.score(images) | notes
            for method, (images, notes) in found.items()
        }
        return scores, {method: images for method, (images, _) in found.items()}

    def _ours(self) -> tuple[np.ndarray, dict[str, Any]]:
        result, notes = reconstructed(self.op, self.data, **self.options)
        return result.images.asarray(), notes

    def _two_step(self, data: list[np.ndarray]) -> tuple[np.ndarray, dict[str, Any]]:
        """Interpolate, decompose ray by ray, and use the window that the truth shows is best."""
        tried = (
            (two_step_images(self.op, data, window, cutoff), {"window": window, "cutoff": cutoff})
            for window, cutoff in _FILTERS
        )
        return min(tried, key=lambda each: self.error(each[0]))

    def _published(self, data: list[np.ndarray]) -> tuple[np.ndarray, dict[str, Any]]:
        x = self.op.domain.zero()
        iterates: list[Any] = []
        with (
            contextlib.suppress(DivergenceError),
            warnings.catch_warnings(action="ignore", category=ReconstructionWarning),
        ):
            afire(self.op, x, data, _AFIRE_ITERATIONS, callback=iterates.append)
        return x.asarray(), {"iterations": len(iterates)}


def reconstructed(
    op: MultispectralTransform, data: Any, **options: Any
) -> tuple[Result, dict[str, Any]]:
    """The result of `reconstruct`, and notes on the run, which hold its findings."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        result = reconstruct(op, data, **options)
    errors = {"model_error": result.model_error, "peak_model_error": result.peak_model_error}
    return result, {
        **{name: float(each.max()) for name, each in errors.items() if each is not None},
        "status": result.status.value,
        "iterations": result.iterations,
        "seconds": time.perf_counter() - start,
        "warnings": result.warnings,
        "findings": {each.cause: "mended" if each.mended else "named" for each in result.findings},
    }


def two_step_images(
    op: MultispectralTransform, data: Any, window: str = "hann", cutoff: float = 1.0
) -> np.ndarray:
    """The images of the two-step method, after interpolating the scans onto the same rays."""
    x = op.domain.zero()
    intrpl(op, x, data, window=window, cutoff=cutoff)
    return x.asarray()


def halved(images: np.ndarray) -> np.ndarray:
    """Square images on half as many pixels each way."""
    pixels = images.shape[-1] // 2
    return images.reshape(-1, pixels, 2, pixels, 2).mean(axis=(2, 4))


def with_photon_noise(data: Any, photons: Any) -> list[np.ndarray]:
    """Draw seeded Poisson counts, of at least one, for ``photons`` per ray in air."""
    rng = np.random.default_rng(0)
    return [-np.log(rng.poisson(photons * np.exp(-g)).clip(1) / photons) for g in data]
