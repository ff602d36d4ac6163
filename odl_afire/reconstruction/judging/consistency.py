"""The smooth part of a misfit that no image could explain, and what it looks like.

By the conditions of Helgason and Ludwig, the n-th moment of any image's parallel projections has
no harmonics above the n-th in their direction. What a misfit has there is the data's own fault,
and not the solver's smoothing. A response that is not linear in the path puts it there, unless the
object is round.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...projector.geometry.redundancy import ray_weights
from ...sinogram.sampling import bin_means
from .residuals import ScanResidual

_MOMENTS, _HARMONICS = 7, 12
#: The largest error of the response, relative to the data, that is believed.
_LARGEST = 0.15


@dataclass(frozen=True)
class Inconsistency:
    """The part of a misfit that a wrong response to long paths explains.

    Attributes
    ----------
    significance
        Its amount over its standard error. It is positive if long paths let too much through.
    size
        Its rms, in -ln(I/I₀).
    """

    significance: float
    size: float


def inconsistency(residual: ScanResidual, beam: Any, kept: np.ndarray) -> Inconsistency:
    """Fit stray signal and an error in the hardening, and return the one that fits better."""
    data = residual.data.clip(0, 12).astype(float)
    inside = data > 0.1 * np.percentile(data, 99)
    if not inside.any():
        return Inconsistency(0.0, 0.0)
    moments = _Moments(residual.size, getattr(beam, "plane", beam), kept, inside)
    found, errors = moments.of(residual.misfit), moments.errors(residual.misfit)
    fits = [Inconsistency(0.0, 0.0)]
    for shape in (data - np.expm1(data), -(data**2)):
        effect = moments.of(shape)
        strength = np.linalg.norm(effect / errors) + 1e-30
        significance = np.sum(found * effect / errors**2) / strength
        amount = abs(significance) / strength
        # In a round object, an absurd amount would explain how coarsely the rays sample its rim.
        if amount * np.linalg.norm(shape) < _LARGEST * np.linalg.norm(data):
            fits.append(Inconsistency(float(significance), float(amount * np.linalg.norm(effect))))
    return max(fits, key=lambda fit: abs(fit.significance))


class _Moments:
    """The harmonics that no image has, of each moment within the object's reach."""

    def __init__(self, size: int, beam: Any, kept: np.ndarray, inside: np.ndarray) -> None:
        distances, fan = (bin_means(x, [size]) for x in (beam.distances, beam.fan_angles))
        widths = np.abs(np.gradient(distances))
        reach = np.abs(distances[inside.any(axis=0)]).max() + 2 * widths.max()
        places = distances / reach
        angles = np.broadcast_to(ray_weights(beam, None if kept.all() else kept), beam.shape)
        weights = bin_means(angles, (1, size)) * widths * (np.abs(places) < 1)
        self._weights = weights / weights.sum()

        orders, harmonics = np.arange(_MOMENTS), np.arange(_HARMONICS + 1)
        self._polynomials = np.polynomial.legendre.legvander(places.clip(-1, 1), _MOMENTS - 1)
        self._polynomials *= np.sqrt(2 * orders + 1)
        self._by_view = np.exp(1j * np.outer(harmonics, beam.angles))
        self._by_column = np.exp(-1j * np.outer(harmonics, fan))
        excess = harmonics[:, None] - orders
        self._forbidden = (excess > 0) & (excess % 2 == 0)

    def of(self, sinogram: np.ndarray) -> np.ndarray:
        """Their real and imaginary parts, scaled so that their norm is an rms."""
        values = (self._by_view @ (self._weights * sinogram) * self._by_column) @ self._polynomials
        return np.sqrt(2) * np.array([values.real, values.imag])[:, self._forbidden]

    def errors(self, sinogram: np.ndarray) -> np.ndarray:
        """Their standard errors, from what changes between columns: noise, and pixels' edges."""
        rough = np.abs(np.diff(self._by_view @ (self._weights * sinogram), 2)) ** 2 / 6
        variances = rough @ self._polynomials[1:-1] ** 2
        return np.sqrt(np.maximum(variances, np.median(variances, axis=0))[self._forbidden]) + 1e-9
