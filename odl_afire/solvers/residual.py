"""The residual that drives the Newton steps, with care for precision and for soft spectra."""

from typing import Any

import numpy as np

from ..operators import MultispectralTransform
from ..operators.elements import arrays, assign, norm, temporary
from ..operators.transform import varied
from .measurements import Measurements

#: A spectrum is soft if an object cuts its mean attenuation by more than this factor.
_SOFT = 1.6
#: Below this relative residual, rounding in float32 would slow the iteration down.
_SINGLE_PRECISION_FLOOR = 3e-7
#: How far below zero, or below the data, a soft spectrum's prediction may go.
_OVERSHOOT = 1.0
#: Rays whose data are smaller than this met no matter.
_AIR = 1e-9


class Residual:
    """Evaluates g - K(f): in float32 while that is accurate enough, then in the operator's type.

    Attributes
    ----------
    fast
        The operator in float32.
    hardening
        By what factor a typical object cuts the mean attenuation of the softest spectrum.
    rounding
        The relative residual that rounding alone leaves.
    """

    def __init__(self, op: MultispectralTransform, measured: Measurements) -> None:
        self._exact, self._measured = op, measured
        self._op = self.fast = varied(op, np.float32)
        self._scale, self._previous = norm(measured.data) or 1.0, np.inf
        self.values = self.fast.range.element()
        self.rounding = 2 * float(np.finfo(op.domain[0].dtype).eps)

        phi = op.mixing().matrix
        self._lightest = int(np.argmin(phi.mean(axis=0)))
        self._typical_paths = (np.arange(phi.shape[1]) == self._lightest) * 2 / phi.min()
        self._typical_slopes = op.mixing(self._typical_paths).matrix
        self.hardening = float((phi / self._typical_slopes)[:, self._lightest].max())
        self.is_soft = self.hardening > _SOFT
        self._air = [np.abs(g) < _AIR for g in measured.data] if self.is_soft else []

    def update(self, x: Any) -> float:
        """Set ``values`` and ``line_integrals`` for the images x, and return the relative norm."""
        op = self._op
        images, predicted = temporary(op.domain, "images"), temporary(op.range, "predicted")
        self.line_integrals = temporary(op.projection.range, "residual_line_integrals")
        assign(images, x)
        op.projection(images, out=self.line_integrals)
        op.spectral_map(self.line_integrals, out=predicted)
        for q, (values, model) in enumerate(zip(arrays(self.values), arrays(predicted))):
            if self.is_soft:
                self._tame(q, model)
            np.subtract(self._measured.data[q], model, out=values, casting="same_kind")
            self._measured.gaps[q].bridge(values)
        size = norm(arrays(self.values)) / self._scale
        slowing = 0.7 * self._previous < size < 10 * _SINGLE_PRECISION_FLOOR
        self._previous = size
        if size < _SINGLE_PRECISION_FLOOR or slowing:
            self._op = self._exact
        return size

    def _tame(self, scan: int, model: np.ndarray) -> None:
        """Limit the rays that an iterate makes negative, where the softest photons blow up.

        Rays through air get a linear model, which has the same solution: no matter.
        """
        paths, air = arrays(self.line_integrals[scan]), self._air[scan]
        model[air] = sum(
            slope * path[air] for slope, path in zip(self._typical_slopes[scan], paths)
        )
        floor = np.minimum(2 * self._measured.data[scan], 0) - _OVERSHOOT
        for path, typical in zip(paths, self._typical_paths):
            path[model < floor] = 0
            path[air] = typical
        np.maximum(model, floor, out=model, casting="same_kind")

    def guess_hardening(self) -> None:
        """At zero, linearise where the lightest material alone would explain each ray.

        A soft spectrum hardens so quickly that the tangent at zero leads nowhere.
        """
        scans = zip(
            self.fast.spectral_map.sums, self.line_integrals, arrays(self.values), self._air
        )
        for spectrum, line_integrals, values, air in scans:
            paths = arrays(line_integrals)
            depth = paths[self._lightest]
            np.copyto(depth, spectrum.depth(values, self._lightest), where=~air)
            model, slopes = np.empty_like(values), np.empty((len(paths), *air.shape), values.dtype)
            spectrum.coarsened(values.shape[-1]).evaluate(paths, model, slopes)
            values += np.where(air, 0, slopes[self._lightest] * depth - model)
