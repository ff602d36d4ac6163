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

#: The Jacobians are renewed when the images have moved this far, or less for soft spectra.
_JACOBIAN_RANGE = 0.1
#: A spectrum is soft if an object cuts its mean attenuation by more than this factor.
_SOFT = 1.6
#: Below this relative residual, rounding in float32 would slow the iteration down.
_SINGLE_PRECISION_FLOOR = 3e-7
#: A step is taken back, and later ones halved, if it leaves this many times the best residual.
_TOLERATED_GROWTH = 2.0
_MAX_SETBACKS = 4
#: How far below zero, or below the data, a soft spectrum's prediction may go.
_OVERSHOOT = 1.0
#: The iteration is stuck if its steps have not halved in this many iterations.
_PATIENCE = 20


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
    steps = _Steps(residual, measured)
    size = least = residual.update(x)
    images = best = progress.images
    linearised_at, changes = np.zeros_like(images), [np.inf]
    if residual.hardening > _SOFT and not images.any():
        residual.guess_hardening()
        steps.linearise()

    setbacks, status = 0, Status.MAX_ITERATIONS
    while progress.remaining > 0:
        if progress.change(linearised_at, images) > max(
            _JACOBIAN_RANGE / residual.hardening**2, 1e-3
        ):
            steps.linearise()
            linearised_at = images
        steps.take(x)
        constrain(x)
        size, before, images = residual.update(x), images, progress.images
        # Damped steps must not pass for convergence.
        changes.append(progress.change(before, images) / steps.damping)

        grew = not size <= max(_TOLERATED_GROWTH * least, residual.rounding)
        stuck = min(changes) > 0.5 * min(changes[:-_PATIENCE], default=np.inf)
        converged = not grew and _distance_left(changes) <= (tol or default_tolerance(progress.op))
        converged |= size <= residual.rounding
        if size <= least:
            least, best = size, images
        if (grew or stuck) and not converged:
            setbacks, changes, progress.images, images = setbacks + 1, [np.inf], best, best
            size = residual.update(x)
            steps.back_off(stuck=not grew)
            linearised_at = images
        progress.record(size)

        status = Status.CONVERGED if converged else Status.MAX_ITERATIONS
        if converged and tol:
            break
        if setbacks > _MAX_SETBACKS or give_up(progress.residuals):
            status = Status.DIVERGED if grew else Status.STALLED
            break
    if status != Status.CONVERGED:
        progress.images = best
    return status


def _distance_left(changes: list[float]) -> float:
    """The last change or, if the changes shrink slowly, the sum of those still to come."""
    recent = changes[1:][-5:]
    if len(recent) < 2 or recent[0] == 0:
        return recent[-1]
    rate = min((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)), 0.9)
    return recent[-1] * max(1, 2 * rate / (1 - rate))


class _Steps:
    """Turns the current residual into a move of the images."""

    def __init__(self, residual: "_Residual", measured: Measurements) -> None:
        self._residual, self._photons, op = residual, _photons(measured), residual.fast
        inner = [_inverse(ray, gaps) for ray, gaps in zip(op.rays, measured.gaps)]
        self._inverse = RayJacobianInverse(op, inner=inner, photons=self._photons)
        self._anderson, self._step = Anderson(), op.domain.element()
        self.damping = 1.0

    def linearise(self) -> None:
        self._inverse.move_to(self._residual.line_integrals)
        self._anderson.reset()

    def take(self, x: Any) -> None:
        self._inverse(self._residual.values, out=self._step)
        for array in arrays(self._step):
            array *= self.damping
        self._anderson(x, self._step)

    def back_off(self, stuck: bool) -> None:
        """Damp the steps or, where FBP is too inexact to get further, change to CG."""
        if stuck and self._inverse.is_linear:
            self._inverse = RayJacobianInverse(self._residual.fast, None, "cg", self._photons)
        else:
            self.damping /= 2
        self.linearise()


class _Residual:
    """Evaluates g - K(f): in float32 while that is accurate enough, then in the operator's type."""

    def __init__(self, op: MultispectralTransform, measured: Measurements) -> None:
        self._exact, self._measured = op, measured
        self._op = self.fast = varied(op, np.float32)
        self._scale = norm(measured.data) or 1.0
        self._previous = np.inf
        phi = op.mixing().matrix
        self._lightest = np.argmin(phi.mean(axis=0))
        behind = (
            np.outer(np.ones(len(phi)), np.arange(phi.shape[1]) == self._lightest) * 2 / phi.min()
        )
        self.hardening = float((phi / op.mixing(behind).matrix)[:, self._lightest].max())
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
        if self.hardening > _SOFT:
            self._tame(arrays(predicted))
        scans = zip(
            arrays(self.values), self._measured.data, arrays(predicted), self._measured.gaps
        )
        for values, data, model, gaps in scans:
            np.subtract(data, model, out=values, casting="same_kind")
            gaps.bridge(values)
        size = norm(arrays(self.values)) / self._scale
        slowing = 0.7 * self._previous < size < 10 * _SINGLE_PRECISION_FLOOR
        self._previous = size
        if size < _SINGLE_PRECISION_FLOOR or slowing:
            self._op = self._exact
        return size

    def _tame(self, predicted: list[np.ndarray]) -> None:
        """Limit the rays that an iterate makes negative, where the softest photons blow up."""
        for data, model, line_integrals in zip(self._measured.data, predicted, self.line_integrals):
            floor = np.minimum(2 * data, 0) - _OVERSHOOT
            for path in arrays(line_integrals):
                path[model < floor] = 0
            np.maximum(model, floor, out=model, casting="same_kind")

    def guess_hardening(self) -> None:
        """At zero, linearise where the lightest material alone would explain each ray.

        A soft spectrum hardens so quickly that the tangent at zero leads nowhere.
        """
        lightest = self._lightest
        scans = zip(self.fast.spectral_map.sums, self.line_integrals, arrays(self.values))
        for spectrum, line_integrals, values in scans:
            paths, coarse = arrays(line_integrals), spectrum.coarsened(values.shape[-1])
            paths[lightest][...] = spectrum.depth(values, lightest)
            model, slopes = (
                np.empty_like(values),
                np.empty((len(paths), *values.shape), values.dtype),
            )
            coarse.evaluate(paths, model, slopes)
            values += slopes[lightest] * paths[lightest] - model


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
