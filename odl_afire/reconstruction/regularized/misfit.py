"""The data term of the regularised problem, and the noise that it lets through."""

from typing import Any

import numpy as np
import odl
from scipy import ndimage

from ...operators import MultispectralTransform
from ...operators.elements import arrays, norm, temporary, wrap
from ...projector.beam import beam_of
from ...projector.filters import filter_rows, ramp
from ...projector.redundancy import line_spacing, ray_weights
from ..gaps import Gaps
from ..measurements import Measurements

#: Where the ramp levels off, in cycles per pixel of the user's grid.
_RAMP_CAP = 0.2
#: The width of the data's smoothing, relative to what theory gives for a pixel's mean.
_APERTURE = 0.9
#: Rays count alike up to this percentile of attenuation, and as their photons beyond it.
_STARVED = 90
#: Matter only lowers a ray's slopes. They are limited to this many times those in air.
_STEEPEST = 1.2


class Misfit:
    r"""½ Σ ⟨W^½ r, H W^½ r⟩ over the scans, for the residuals r = K(f) - g, on arrays (D, ...).

    H is a ramp along the detector that levels off. Below that frequency it makes the gradient an
    FBP of the residual, so a gradient step is an AFIRE step. Above it, where noise and smoothing
    compete, it is the plain weighted least squares of statistical reconstruction.

    The data are first smoothed by a pixel's footprint and the projector's interpolation. Without
    that, the fit would undo the interpolation, and ring at edges.

    Parameters
    ----------
    op, measured
        The problem.
    refinement
        How many of the operator's pixels lie along one of the user's.
    """

    def __init__(self, op: MultispectralTransform, measured: Measurements, refinement: int) -> None:
        self.op = op
        precisions = [measured.precision(q) for q in range(len(op.rays))]
        scans = zip(op.rays, measured.data, measured.gaps, precisions)
        self._scans = [_Scan(*scan, refinement) for scan in scans]
        self._residuals = [np.empty_like(scan.data) for scan in self._scans]
        self._slopes = [np.empty((len(op.materials), *r.shape), r.dtype) for r in self._residuals]
        self._scale = norm(measured.data) or 1.0

    def move_to(self, images: np.ndarray) -> float:
        """Evaluate the model at some images, and return the relative residual."""
        parts = self.op.spectral_map.sums, self._project(images), self._residuals, self._slopes
        squares = 0.0
        for scan, spectrum, line_integrals, residual, slopes in zip(self._scans, *parts):
            spectrum.evaluate(arrays(line_integrals), residual, slopes)
            # Streaks can make paths negative, where the softest photons would blow up.
            np.maximum(residual, scan.floor, out=residual)
            for slope, in_air in zip(slopes, (spectrum.weights @ spectrum.attenuation).max(axis=0)):
                np.minimum(slope, _STEEPEST * float(in_air), out=slope)
            squares += norm([(residual - scan.measured) * scan.kept]) ** 2
            residual -= scan.data
            residual *= scan.kept
        return squares**0.5 / self._scale

    def gradient(self) -> np.ndarray:
        """The gradient at the current point."""
        return self._pull_back(self._residuals)

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The Gauss-Newton Hessian at the current point, applied to a direction."""
        scans = zip(self._slopes, self._project(direction))
        return self._pull_back([np.sum(s * arrays(lines), axis=0) for s, lines in scans])

    def local_hessian(self) -> np.ndarray:
        """How well each pixel's mixes of materials are measured: the mean w J Jᵀ, (D, D, ...)."""
        scans = list(zip(self._scans, self._slopes))
        weighted = [slopes * (scan.area * scan.weights**2) for scan, slopes in scans]
        rows = [
            self._back_project([each * slopes[d] for each, slopes in zip(weighted, self._slopes)])
            for d in range(len(self.op.materials))
        ]
        shares = [np.broadcast_to(scan.area * scan.shares, slopes.shape) for scan, slopes in scans]
        coverage = self._back_project(shares)[0]
        return np.array(rows) * len(scans) / np.maximum(coverage, 0.1 * coverage.max())

    def balance(self) -> float:
        """Weigh each scan by its noise at the current point, and return the typical noise."""
        noises = np.array([scan.noise(r) for scan, r in zip(self._scans, self._residuals)])
        noises = np.maximum(noises, max(0.1 * noises.max(), 1e-7))
        typical = np.mean(noises**-2.0) ** -0.5
        for scan, noise in zip(self._scans, noises):
            scan.reweigh(typical / noise)
        return float(typical)

    def noise_in_gradient(self) -> np.ndarray:
        """A sample of the noise in the gradient, from the residuals with random signs by view.

        Whatever the model does not explain counts: photon noise, and also aliasing.
        """
        rng = np.random.default_rng(0)
        signs = [
            rng.choice(np.array([-1, 1], np.float32), (*r.shape[:-1], 1)) for r in self._residuals
        ]
        return self._pull_back([_fine_detail(r) * s for r, s in zip(self._residuals, signs)])

    def _project(self, images: np.ndarray) -> Any:
        line_integrals = temporary(self.op.projection.range, "line_integrals")
        self.op.projection(wrap(self.op.domain, list(images)), out=line_integrals)
        return line_integrals

    def _pull_back(self, residuals: list[np.ndarray]) -> np.ndarray:
        scans = zip(self._scans, self._slopes, residuals)
        return self._back_project([slopes * scan.filter(r) for scan, slopes, r in scans])

    def _back_project(self, sinograms: list[np.ndarray]) -> np.ndarray:
        spaces = self.op.projection.range
        parts = [wrap(space, list(scan)) for space, scan in zip(spaces, sinograms)]
        return np.array(arrays(self.op.projection.adjoint(spaces.element(parts))), np.float32)


class _Scan:
    """One scan's smoothed data, weights and filter."""

    def __init__(
        self, ray: Any, data: np.ndarray, gaps: Gaps, precision: np.ndarray, refinement: int
    ) -> None:
        self.kept = ~gaps.missing
        self.measured = self.data = data.astype(ray.range.dtype)
        self.floor = min(2 * float(data.min()), 0) - 1
        self._in_object = self.kept & (data >= 0.1 * np.percentile(data[self.kept], 99))
        if not self._in_object.any():
            self._in_object = self.kept
        precision = _without_noise(precision, gaps)
        starved = np.percentile(precision[self._in_object], 100 - _STARVED)
        self._trust = np.where(gaps.missing, 0, np.minimum(precision / starved, 1)) ** 0.5

        beam, self._response = beam_of(ray), None
        if beam is None or min(beam.shape) < 2:
            start = ray.domain.one()
            self._gain = 1 / float(odl.power_method_opnorm(ray, start, maxiter=10)) ** 2
            self.shares, self.area = np.ones(1, self.data.dtype), self._gain
        else:
            pixel, pitch = ray.domain.cell_sides.min(), np.abs(np.diff(beam.distances)).max()
            frequencies, response = ramp(beam.shape[1])
            width = _APERTURE * frequencies * pixel / pitch
            smoothing = np.sinc(width) * np.sinc(0.9 * width) ** 2
            self.data = _convolved_to_the_ends(self.data, smoothing)
            view_gap = line_spacing(beam, gaps.views) * max(ray.domain.partition.extent)
            cap = pitch * min(_RAMP_CAP / (pixel * refinement), 1 / view_gap)
            self._response = np.minimum(response, cap)
            # This undoes the cell sizes in ODL's adjoint, so the Hessian is about J Jᵀ.
            ratio = ray.domain.weighting.const / ray.range.weighting.const
            self._gain = float(ratio / ray.domain.cell_volume)
            self.shares = ray_weights(beam, gaps.views).astype(self.data.dtype)
            #: Makes the back-projections of different detectors comparable.
            self.area = self._gain * float(pitch)
        self.reweigh(1.0)

    def reweigh(self, factor: float) -> None:
        self.weights = (factor * self._trust * self.shares**0.5).astype(self.data.dtype)

    def noise(self, residual: np.ndarray) -> float:
        return float(np.sqrt(np.mean((self._trust * _fine_detail(residual))[self._in_object] ** 2)))

    def filter(self, residual: np.ndarray) -> np.ndarray:
        if self._response is None:
            return self._gain * self.weights**2 * residual
        filtered = np.empty_like(residual)
        filter_rows(residual, [self.weights], self._gain * self._response, filtered)
        return np.multiply(filtered, self.weights, out=filtered)


def _without_noise(precision: np.ndarray, gaps: Gaps) -> np.ndarray:
    """Smooth the weights, except for rays that are singled out as much worse than those nearby.

    Weights that come from the measured counts follow the noise, and the ramp would turn that
    correlation into a large bias.
    """
    kept = (~gaps.missing).astype(float)
    logs = np.log(precision, where=~gaps.missing, out=np.zeros(precision.shape))
    smooth = np.exp(ndimage.gaussian_filter(logs, 3) / ndimage.gaussian_filter(kept, 3).clip(1e-9))
    return np.where(precision < 0.2 * smooth, precision, smooth)


def _convolved_to_the_ends(sinogram: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Filter the rows by a short kernel of gain 1, without a step where the detector ends."""
    trend = np.linspace(
        sinogram[:, 0], sinogram[:, -1], sinogram.shape[1], axis=1, dtype=sinogram.dtype
    )
    result = np.empty_like(sinogram)
    filter_rows(sinogram - trend, [np.ones_like(sinogram[:, :1])], response, result)
    return result + trend


def _fine_detail(residual: np.ndarray) -> np.ndarray:
    """The residual without its smooth part, which comes from a wrong spectrum, not from noise."""
    return residual - ndimage.uniform_filter1d(residual, 9, axis=-1)
