"""The regularised reconstruction: from coarse grids to the user's, then one solve and debiasing.

Adaptive steps find the noise and the edges, and renew the penalty as they go. The last stage keeps
it fixed, so more iterations only come closer to one minimum. See docs/method.md.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import odl

from ...operators import JointTV
from ...operators.grids import moved, overlay, sharply_stretched
from ...operators.preconditioner import Preconditioner
from ...sinogram.measurements import Measurements
from ...solvers.descent import Descent
from ...solvers.descent import Penalty as DescentPenalty
from ...solvers.functional_proximal import FunctionalPenalty
from ..constraints import nearest_nonnegative
from ..progress import Progress
from ..result import Status
from ..solution import Fit
from .convergence import DataTerm, SizeOfMove
from .debiasing import debiasing
from .edges import adapted_tv
from .levels import Level, Levels
from .noise import NoiseMeter, ResidualNoise

DEFAULT_TOLERANCE = 3e-3

#: The steps of the start, which has one material, before and after its preconditioner is renewed.
_START = 4, 12
#: Adaptive steps end when the images change by less than this, on a coarse grid, on the user's
#: and on a finer one.
_COARSE_TOLERANCE, _ADAPTIVE_TOLERANCE, _FINE_TOLERANCE = 1e-3, 1e-2, 2.5e-3
#: The most adaptive steps on the grid of twice the user's pixel size. Coarser ones get more.
_COARSE_STEPS = 8
#: The noise is measured less often once it falls by less than this factor.
_SETTLED = 0.9
#: The momentum of the adaptive steps leaves the densities oscillating. The last stage starts
#: without it, and takes at least this many steps.
_LAST_STEPS = 5


@dataclass(frozen=True)
class Penalty:
    """What the user asked for: a functional, a fixed strength or None, a factor, constraints."""

    choice: odl.functionals.Functional | float | None
    smoothing: float
    nonnegative: bool
    support: np.ndarray | None


def solve_regularized(
    progress: Progress, measured: Measurements, tol: float, penalty: Penalty
) -> tuple[Status, float]:
    """Move ``progress.x`` to the solution, and set ``progress.fit``. Also returns the strength."""
    is_own = isinstance(penalty.choice, odl.functionals.Functional)
    levels = Levels(measured, penalty.support, may_shrink=not is_own)
    first = levels.level(levels.coarsest)
    stage = _Stage(first, levels.guess(first), penalty.nonnegative)
    for number in range(levels.coarsest, 0, -1):
        stage.adapt_while_stepping(
            levels.affordable_steps(number, _COARSE_STEPS), _COARSE_TOLERANCE
        )
        if number > 1:
            stage.move_to(levels.level(number - 1), None)
    stage.move_to(levels.level(0) if levels.coarsest else first, progress)

    if is_own:
        stage.use(FunctionalPenalty(penalty.choice, stage.level.space, penalty.nonnegative))
        stage.descent.objective = np.inf  # The first step enters the constraints, at any cost.
        stage.descent.step()
        status = stage.settle(tol)
        return stage.finish(stage.descent.images, status), 0.0
    stage.adapt_while_stepping(progress.remaining // 2, _ADAPTIVE_TOLERANCE)
    if levels.is_worth_refining(stage.level, stage.measure_noise().in_data):
        stage.move_to(levels.level(-1), progress)
        stage.adapt_while_stepping(progress.remaining // 2, _FINE_TOLERANCE)
        stage.measure_noise()
    noise = stage.noise
    strength = penalty.smoothing * (noise.in_data if penalty.choice is None else penalty.choice)
    stage.adapt(factor := strength / noise.in_data)
    status = stage.settle(tol)
    images = stage.descent.images if stage.descent.is_stuck else stage.debiased(factor)
    return stage.finish(images, status), strength


class _Stage:
    """The descent on one level after another. It begins with a start of one material."""

    def __init__(self, level: Level, images: np.ndarray, nonnegative: bool) -> None:
        self.level, self._nonnegative = level, nonnegative
        self._tv: JointTV | None = None
        self._progress: Progress | None = None
        self._meter = NoiseMeter(level)
        self._descend_from(images)
        # Where the spectra do not all see a pixel, only this start says what it is made of.
        for steps in _START:
            self._precondition(self.descent.images)
            self._steps = self._preconditioner.for_one_material().matrices
            self.adapt_while_stepping(steps, 0)
        self._precondition(self.descent.images)

    def move_to(self, level: Level, progress: Progress | None) -> None:
        """Go on on a finer grid. With ``progress``, the steps count and are shown."""
        images = sharply_stretched(self.descent.images, level.space.shape)
        if progress is not None and self._progress is None and progress.images.any():
            images = overlay(images, level.space, progress.images, progress.op.domain[0])
        if self._nonnegative:
            np.maximum(images, 0, out=images)
        images *= level.support
        del self.descent, self._steps
        self.level, self._progress, self._meter = level, progress, NoiseMeter(level)
        self._precondition(images, anew=level.is_cheap)
        self._descend_from(images)

    def _precondition(self, images: np.ndarray, anew: bool = True) -> None:
        misfit, support = self.level.misfit, self.level.support
        if anew:
            self._preconditioner = Preconditioner(misfit, images, support)
        self._preconditioner = self._preconditioner.on_grid(misfit.domain, support)
        self._steps = self._preconditioner.matrices
        self._size_of_move = SizeOfMove(self.level, self._preconditioner)

    def _descend_from(self, images: np.ndarray) -> None:
        self._data_term = DataTerm(self.level, keep_misfits=self._progress is not None)
        self.descent = Descent(self._data_term, images, self.level.space.weighting.const)
        self._residual = self._data_term.residual

    def measure_noise(self) -> ResidualNoise:
        """The noise at the current images."""
        self.noise = self._meter(self.descent.images, self._preconditioner)
        return self.noise

    def adapt(self, factor: float = 1.0) -> None:
        """Renew the total variation for the current images and the last noise."""
        self.descent.release()
        duals = self._tv and self._tv.release()
        self._tv = None
        self._tv = adapted_tv(
            self.level,
            self.descent.images,
            self._preconditioner,
            self.noise,
            factor,
            self._nonnegative,
        )
        self._tv.continue_from(duals)
        self.use(self._tv)

    def use(self, penalty: DescentPenalty) -> None:
        """Go on with this penalty."""
        self.descent.use(penalty, self._steps, self._size_of_move)

    def adapt_while_stepping(self, steps: int, tol: float) -> None:
        """Step and renew the penalty, until the images and the noise have settled."""
        noise, due = np.inf, 0
        for count in range(steps):
            if count == due:
                before, noise = noise, self.measure_noise().in_data
                due += 2 if noise < _SETTLED * before else max(4, count // 2)
            if self._progress or count < 4 or count % max(2, count // 6) == 0:
                self.adapt()
            if self._step() <= tol and count >= 2:
                break

    def settle(self, tol: float) -> Status:
        """Step with a fixed penalty until the images change by less than ``tol``."""
        change = np.inf
        self.descent.restart()
        for count in itertools.count(1):
            if self._progress is None or not self._progress.remaining:
                break
            change = min(self._step(), np.inf if tol else change)
            if self.descent.is_stuck and not change <= (tol or DEFAULT_TOLERANCE):
                return Status.STALLED
            if tol and change <= tol and count >= _LAST_STEPS:
                break
        return Status.CONVERGED if change <= (tol or DEFAULT_TOLERANCE) else Status.MAX_ITERATIONS

    def debiased(self, factor: float) -> np.ndarray:
        """The images with the contrast of their faint features given back."""
        self.descent.release()
        self._tv = None
        descent = self.descent
        images = descent.images + debiasing(
            self.level, descent.images, descent.gradient, self._preconditioner, self.noise, factor
        )
        if self._nonnegative:
            return nearest_nonnegative(images, self.level.misfit.op.mixing().matrix)
        return images

    def finish(self, images: np.ndarray, status: Status) -> Status:
        """Hand the images and what lies behind them to the progress."""
        progress, level = self._progress, self.level
        assert progress is not None
        progress.images = moved(images, level.space, progress.op.domain[0])
        progress.fit = Fit(level.space, images, self._data_term.misfits(self.descent.images))
        return status

    def _step(self) -> float:
        change = self.descent.step()
        if (progress := self._progress) is not None:
            if progress.callback is not None:
                progress.images = moved(
                    self.descent.images, self.level.space, progress.op.domain[0]
                )
            if self._data_term.was_last_at(self.descent.images):
                self._residual = self._data_term.residual
            progress.record(self._residual)
        return change
