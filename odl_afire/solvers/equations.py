"""Solving K(f) = g as it is: per-ray Jacobians, Anderson mixing and safeguards."""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from ..operators import CGInverse, MultispectralTransform, RayJacobianInverse
from ..operators.elements import arrays, assign, norm, temporary
from ..operators.transform import varied
from ..projector import UnsupportedGeometryError
from ..projector.filtered_back_projection import FilteredBackProjection
from .anderson import Anderson
from .measurements import Gaps, Measurements
from .progress import Progress
from .result import Status

#: The Jacobians are renewed when the images have moved this far from where they were taken.
_JACOBIAN_RANGE = 0.08
#: Below this relative residual, rounding in float32 would slow the iteration down.
_SINGLE_PRECISION_FLOOR = 3e-7
#: A step is taken back, and later ones halved, if it leaves this many times the best residual.
_TOLERATED_GROWTH = 1.5
_MAX_SETBACKS = 4
#: The iteration has stalled after this many steps without a new smallest one.
_PATIENCE = 10


def default_tolerance(op: odl.Operator) -> float:
    """The relative change at which to stop, within reach of the operator's precision."""
    return 1e-5 if op.domain[0].dtype == np.float64 else 1e-4


def solve_equations(
    progress: Progress,
    measured: Measurements,
    tol: float,
    constrain: Callable[[Any], None],
    give_up: Callable[[list[float]], bool] = lambda residuals: False,
) -> Status:
    """Move ``progress.x`` towards the solution, or leave it at the best iterate.

    ``give_up`` sees the residuals after each iteration, and can end the run as stalled.
    """
    x, residual = progress.x, _Residual(progress.op, measured)
    inverses = [_inverse(ray, gaps) for ray, gaps in zip(residual.fast.rays, measured.gaps)]
    inverse = RayJacobianInverse(residual.fast, inner=inverses, photons=_photons(measured))
    anderson, step = Anderson(), residual.fast.domain.element()
    size = least = residual.update(x)
    images = best = progress.images
    linearised_at, changes = np.zeros_like(images), [np.inf]
    setbacks, status = 0, Status.MAX_ITERATIONS
    while progress.remaining > 0:
        if progress.change(linearised_at, images) > _JACOBIAN_RANGE:
            inverse.move_to(residual.line_integrals)
            linearised_at = images
            anderson.reset()
        inverse(residual.values, out=step)
        for array in arrays(step):
            array *= 0.5**setbacks
        anderson(x, step)
        constrain(x)
        size, before, images = residual.update(x), images, progress.images
        # Damped steps must not pass for convergence.
        changes.append(progress.change(before, images) * 2**setbacks)

        grew = not size <= max(_TOLERATED_GROWTH * least, residual.rounding)
        stuck = len(changes) - 1 - np.argmin(changes) >= _PATIENCE and size > residual.rounding
        if size <= least:
            least, best = size, images
        elif grew or stuck:
            setbacks, changes, progress.images, images = setbacks + 1, [np.inf], best, best
            anderson.reset()
            size = residual.update(x)
        progress.record(size)

        if changes[-1] <= (tol or default_tolerance(progress.op)) or size <= residual.rounding:
            status = Status.CONVERGED
            if tol:
                break
        elif setbacks > _MAX_SETBACKS or give_up(progress.residuals):
            status = Status.DIVERGED if grew else Status.STALLED
            break
        elif status == Status.CONVERGED:
            status = Status.MAX_ITERATIONS
    if status != Status.CONVERGED:
        progress.images = best
    return status


class _Residual:
    """Evaluates g - K(f): in float32 while that is accurate enough, then in the operator's type."""

    def __init__(self, op: MultispectralTransform, measured: Measurements) -> None:
        self._exact, self._measured = op, measured
        self._op = self.fast = varied(op, np.float32)
        self._scale = norm(measured.data) or 1.0
        self._previous = np.inf
        self.values = self.fast.range.element()
        self.rounding = 2 * float(np.finfo(op.domain[0].dtype).eps)

    def update(self, x: Any) -> float:
        """Set ``values`` and ``line_integrals`` for the images x, and return the relative norm."""
        op = self._op
        images, predicted = temporary(op.domain, "images"), temporary(op.range, "predicted")
        self.line_integrals = temporary(op.projection.range, "residual_line_integrals")
        assign(images, x)
        op.projection(images, out=self.line_integrals)
        op.spectral_map(self.line_integrals, out=predicted)
        scans = zip(
            arrays(self.values), self._measured.data, arrays(predicted), self._measured.gaps
        )
        for values, data, model, gaps in scans:
            np.subtract(data, model, out=values, casting="same_kind")
            gaps.bridge(values)
        size = norm(arrays(self.values)) / self._scale
        slowing = 0.7 * self._previous < size < 10 * _SINGLE_PRECISION_FLOOR
        self._previous = size
        if op is not self._exact and (size < _SINGLE_PRECISION_FLOOR or slowing):
            self._op = self._exact
            return self.update(x)
        return size


def _inverse(ray: odl.Operator, gaps: Gaps) -> odl.Operator:
    try:
        return FilteredBackProjection(ray, capped=True, views=gaps.views if gaps.count else None)
    except UnsupportedGeometryError:
        return CGInverse(ray)


def _photons(measured: Measurements) -> list[float] | None:
    if measured.precisions is None:
        return None
    scans = zip(measured.precisions, measured.data)
    return [float(np.mean(precision * np.exp(np.clip(g, 0, 30)))) for precision, g in scans]
