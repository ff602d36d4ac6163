"""From measurements to images: Newton steps, and regularisation unless they solve the problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..operators.elements import arrays
from ..projector.beam import Grid, beam_of
from . import equations, regularized
from .constraints import nearest_nonnegative
from .judging.diagnostics import implausible_data, overfilled_scans
from .measurements import Measurements
from .progress import Progress
from .result import Result, Status
from .settings import Settings
from .solution import Solution
from .volume_conservation import conserve_volume

#: Data that the operator fits to this relative residual have no noise to remove.
_EXACT_FIT = 2e-5


def solve(measured: Measurements, settings: Settings) -> Solution:
    """Find the images that explain some measurements."""
    if settings.volume_conservation:
        plain = replace(settings, volume_conservation=False)
        return conserve_volume(measured, lambda fewer, x0: solve(fewer, replace(plain, x0=x0)))
    op, niter, tol = measured.op, settings.niter, settings.tol
    choice = None if settings.is_automatic else settings.regularization
    support = _field_of_view(measured) if settings.support is None else settings.support
    penalty = regularized.Penalty(choice, settings.smoothing, settings.nonnegative, support)
    x = op.domain.zero() if settings.x0 is None else op.domain.element(list(settings.x0.copy()))
    progress = Progress(op, x, niter, settings.callback)

    def constrain(x: Any) -> None:
        for image in arrays(x):
            image *= support
        if settings.nonnegative:
            progress.images = nearest_nonnegative(progress.images, op.mixing().matrix)

    def levelled_off(residuals: list[float]) -> bool:
        # Only with rays to spare does an exact fit show that the data have no noise.
        if choice is not None or not spare_rays:
            return len(residuals) >= min(3, niter // 2)
        slow = len(residuals) > 2 and residuals[-1] > 0.7 * residuals[-2]
        return min(residuals) > _EXACT_FIT and (slow or len(residuals) >= niter // 2)

    excluded, strength = sum(gaps.count for gaps in measured.gaps), 0.0
    spare_rays = sum(g.size for g in measured.data) - excluded > 1.5 * op.domain.size
    constrain(x)
    tight = equations.default_tolerance(op) if tol is None else tol
    if settings.is_unregularized:
        status = equations.solve_equations(progress, measured, tight, constrain)
    else:
        status = equations.solve_equations(progress, measured, tight, constrain, levelled_off)
        exact = min(progress.residuals) <= _EXACT_FIT and choice is None and spare_rays
        if not exact and progress.remaining and any(g.any() for g in measured.data):
            loose = regularized.DEFAULT_TOLERANCE if tol is None else tol
            start = progress.images
            status, strength = regularized.solve_regularized(progress, measured, loose, penalty)
            if not progress.residuals[-1] <= 1:  # Worse than images of zeros
                status, progress.images = Status.DIVERGED, start
        elif status == Status.STALLED:
            status = Status.MAX_ITERATIONS
    residuals = tuple(progress.residuals)
    result = Result(x, status, len(residuals), residuals, strength, excluded, (), op.materials)
    scans = zip(measured.data, arrays(op(x)), measured.gaps)
    misfits = [np.where(gaps.missing, 0, g - model) for g, model, gaps in scans]
    return Solution(result, op.domain[0], progress.images, misfits)


def _field_of_view(measured: Measurements) -> np.ndarray:
    """The field of view if the object is inside it, or else the whole grid."""
    op = measured.op
    overfilled = [] if implausible_data(measured) else overfilled_scans(op, measured)
    beams = [beam for ray in op.rays if (beam := beam_of(ray))]
    if len(overfilled) == len(op.rays) or len(beams) < len(op.rays):
        return np.ones(op.domain[0].shape, bool)
    return np.logical_or.reduce([beam.field_of_view(Grid.of(op.domain[0])) for beam in beams])
