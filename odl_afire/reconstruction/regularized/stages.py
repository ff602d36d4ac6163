"""The regularised reconstruction: from coarse grids to the user's, then one solve and debiasing.

Adaptive steps find the noise and the edges, and renew the penalty as they go. The last stage keeps
it fixed, so more iterations only come closer to one minimum. See docs/method.md.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import odl

from ...operators import JointTV
from ...operators.elements import arrays, norm
from ...operators.grids import moved, overlay, sharply_stretched
from ...operators.preconditioner import Preconditioner
from ...operators.transform import flattest_first
from ...sinogram.measurements import Measurements
from ...solvers.descent import Descent
from ...solvers.functional_proximal import FunctionalPenalty
from ...solvers.ordered_subsets import OrderedSubsets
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
#: Adaptive steps end when the images change by less than this: on the coarsest grid, on the other
#: coarse ones, on the user's and on a finer one.
_COARSEST_TOLERANCE, _COARSE_TOLERANCE = 1e-3, 3e-3
_ADAPTIVE_TOLERANCE, _FINE_TOLERANCE = 1e-2, 2.5e-3
#: The most steps on the coarsest grid, and on that of twice the user's pixel size. Each grid
#: between gets three times those of the next finer.
_COARSEST_STEPS, _COARSE_STEPS = 240, 8
#: The most steps of a `sketch` on the coarsest grid.
_SKETCH_STEPS = 16
#: A later guess at a truncated object replaces an earlier one if its score is below this share.
_CLEARLY_BETTER = 0.9
#: If the subsets settle within so many passes, the images are near their minimum. Otherwise a
#: small step may only mean slow progress.
_QUICK_PASSES = 4
#: The noise is measured less often once it falls by less than this factor.
_SETTLED = 0.9
#: The momentum of the adaptive steps leaves the densities oscillating. The last stage starts
#: without it, and takes at least this many steps.
_LAST_STEPS = 5
#: The steps on subsets before which the noise is measured, besides every eighth from the 16th.
_NOISE_STEPS = 0, 2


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
    candidates = Levels(measured, penalty.support, may_shrink=not is_own).candidates()
    stage = _coarse_start(candidates, penalty.nonnegative)
    levels = stage.levels
    stage.move_to(levels.level(0) if levels.coarsest else stage.level, progress)

    if is_own:
        stage.use(FunctionalPenalty(penalty.choice, stage.level.space, penalty.nonnegative))
        stage.descent.objective = np.inf  # The first step enters the constraints, at any cost.
        stage.descent.step()
        status = stage.settle(tol, _LAST_STEPS)
        return stage.finish(stage.descent.images, status), 0.0
    is_near = stage.approach(levels.subsets(stage.level), _ADAPTIVE_TOLERANCE)
    if levels.is_worth_refining(stage.level, stage.measure_noise().in_data):
        stage.move_to(levels.level(-1), progress)
        is_near = stage.approach(levels.subsets(stage.level), _FINE_TOLERANCE)
        stage.measure_noise()
    noise = stage.noise
    strength = penalty.smoothing * (noise.in_data if penalty.choice is None else penalty.choice)
    stage.descend()
    stage.adapt(factor := strength / noise.in_data)
    status = stage.settle(tol, 1 if is_near and abs(factor - 1) < 0.1 else _LAST_STEPS)
    images = stage.descent.images if stage.descent.is_stuck else stage.debiased(factor)
    return stage.finish(images, status), strength


def sketch(measured: Measurements) -> Fit:
    """Rough images on the solver's own grid: a short coarse start, and a few passes."""
    stage = _coarse_start(
        Levels(measured, None, may_shrink=True).candidates(), False, _SKETCH_STEPS
    )
    levels = stage.levels
    progress = Progress(measured.op, measured.op.domain.zero(), 2 * _QUICK_PASSES)
    stage.move_to(levels.level(0) if levels.coarsest else stage.level, progress)
    stage.approach(levels.subsets(stage.level), 2 * _ADAPTIVE_TOLERANCE)
    return Fit(stage.level.space, stage.images, [])


def _coarse_start(
    candidates: list[Levels], nonnegative: bool, steps: int = _COARSEST_STEPS
) -> "_Stage":
    """Solve on the coarse grids. Of the guesses at a truncated object, the data choose one."""
    stage, least = None, np.inf
    for levels in candidates:
        trial, score = _Stage(levels, nonnegative), 0.0
        if levels.coarsest or len(candidates) > 1:
            trial.adapt_while_stepping(steps, _COARSEST_TOLERANCE)
        if len(candidates) > 1:
            # Matter in the wrong place leaves a misfit, or is made up for by a cupping.
            score = trial.measure_noise().in_data * levels.roughness(trial.level, trial.images)
        if stage is None or score < _CLEARLY_BETTER * least:
            stage, least = trial, np.nan_to_num(score, nan=np.inf)
    assert stage is not None
    for number in range(stage.levels.coarsest - 1, 0, -1):
        stage.move_to(stage.levels.level(number), None)
        stage.adapt_while_stepping(_COARSE_STEPS * 3 ** (number - 1), _COARSE_TOLERANCE)
    return stage


class _Stage:
    """The descent on one level after another. It begins with a start of one material."""

    def __init__(self, levels: Levels, nonnegative: bool) -> None:
        level, outline = levels.level(levels.coarsest), levels.outline
        self.levels, self.level, self._nonnegative = levels, level, nonnegative
        images = levels.guess(level)
        self._tv: JointTV | None = None
        self._progress: Progress | None = None
        self._meter = NoiseMeter(level)
        self._method: Descent | OrderedSubsets = OrderedSubsets(level.misfit, images)
        # Where the spectra do not all see a pixel, only this start says what it is made of.
        self._material: int | None = (
            outline.material if outline else int(flattest_first(level.misfit.op)[0])
        )
        # Air cannot be less than empty, which says much about what lies outside a truncated scan.
        self._is_guessing = outline is not None
        for steps in _START:
            self._precondition(self.images)
            self.adapt_while_stepping(steps, 0)
        self._material, self._is_guessing = None, False
        self._precondition(self.images)

    @property
    def images(self) -> np.ndarray:
        """The current images."""
        return self._method.images

    @property
    def descent(self) -> Descent:
        """The monotone descent."""
        return self.descend()

    def descend(self) -> Descent:
        """Change to the monotone descent, which begins with a pass over all views."""
        if not isinstance(self._method, Descent):
            self._method.release()
            self._method = OrderedSubsets(self.level.misfit, self.images)
            self._data_term = DataTerm(self.level, keep_misfits=self._progress is not None)
            self._method = Descent(self._data_term, self.images, self.level.space.weighting.const)
            self._residual = self._data_term.residual
        return self._method

    def move_to(self, level: Level, progress: Progress | None) -> None:
        """Go on on a finer grid. With ``progress``, the steps count and are shown."""
        images = sharply_stretched(self.images, level.space.shape)
        is_first = progress is not None and self._progress is None
        if progress is not None and is_first and any(each.any() for each in arrays(progress.x)):
            images = overlay(images, level.space, progress.images, progress.op.domain[0])
        if self._nonnegative:
            np.maximum(images, 0, out=images)
        images *= level.support
        self.level, self._progress, self._meter = level, progress, NoiseMeter(level)
        self._size_of_data = norm(level.misfit.data) or 1.0
        self._method = OrderedSubsets(level.misfit, images)
        self._precondition(images, anew=level.is_cheap)

    def _precondition(self, images: np.ndarray, anew: bool = True) -> None:
        misfit, support = self.level.misfit, self.level.support
        if anew:
            self._preconditioner = Preconditioner(misfit, images, support)
        self._preconditioner = self._preconditioner.on_grid(misfit.domain, support)
        self._size_of_move = SizeOfMove(self.level, self._preconditioner)

    def measure_noise(self) -> ResidualNoise:
        """The noise at the current images."""
        self.noise = self._meter(self.images, self._preconditioner)
        return self.noise

    def adapt(self, factor: float = 1.0, weak: bool = True) -> None:
        """Renew the total variation and the steps, for the current images and the last noise."""
        self._method.release()
        duals = self._tv and self._tv.release()
        self._tv = None
        nonnegative = self._nonnegative or self._is_guessing
        self._tv, proportion = adapted_tv(
            self.level, self.images, self._preconditioner, self.noise, factor, nonnegative
        )
        self._tv.continue_from(duals)
        if self._material is not None:
            steps = self._preconditioner.for_one_material(self._material)
        elif isinstance(self._method, OrderedSubsets):
            steps = self._preconditioner.along_edges(proportion, weak)
        else:  # Steps along the edges may overshoot, which the monotone descent would not forgive.
            proportion[...] = 0
            steps = self._preconditioner.along_edges(proportion)
        del proportion
        self._method.use(self._tv, steps, self._size_of_move)

    def use(self, penalty: FunctionalPenalty) -> None:
        """Go on with this penalty."""
        self.descent.use(penalty, self._preconditioner.matrices, self._size_of_move)

    def approach(self, subsets: int, tol: float) -> bool:
        """Take the adaptive steps on a fine grid. Returns whether they settled quickly."""
        progress, sweeps, counts = self._progress, self._method, itertools.count()
        assert progress is not None and isinstance(sweeps, OrderedSubsets)

        def renew() -> bool:
            if (count := next(counts)) in _NOISE_STEPS or count % 8 == 0 < count - 8:
                self.measure_noise()
            self.adapt(weak=count > 0)
            return count == 0

        budget, used = progress.remaining // 2, 0
        for _ in itertools.islice(sweeps.passes(subsets, tol, renew), budget):
            self._record(sweeps.residual or self._size_of_data)
            used += 1
        if 0 < used <= _QUICK_PASSES and not sweeps.has_failed:
            return True
        del sweeps
        self.adapt_while_stepping(budget - used, tol)
        return False

    def adapt_while_stepping(self, steps: int, tol: float) -> None:
        """Step and renew the penalty, until the images and the noise have settled."""
        noise, due = np.inf, 0
        self.descend()
        for count in range(steps):
            if count == due:
                before, noise = noise, self.measure_noise().in_data
                due += 2 if noise < _SETTLED * before else max(4, count // 2)
            if self._progress or count < 4 or count % max(2, count // 6) == 0:
                self.adapt()
            if self._step() <= tol and count >= 2:
                break

    def settle(self, tol: float, fewest: int) -> Status:
        """Step with a fixed penalty until the images change by less than ``tol``."""
        change = np.inf
        self.descent.restart()
        for count in itertools.count():
            if self._progress is None or not self._progress.remaining:
                break
            change = min(self._step(tol if count >= fewest else 0), np.inf if tol else change)
            if self.descent.is_stuck and not change <= (tol or DEFAULT_TOLERANCE):
                return Status.STALLED
            if change < tol and count + 1 >= fewest:
                break
        return Status.CONVERGED if change <= (tol or DEFAULT_TOLERANCE) else Status.MAX_ITERATIONS

    def debiased(self, factor: float) -> np.ndarray:
        """The images with the contrast of their faint features given back."""
        descent, self._tv = self.descent, None
        descent.release()
        descent.restart()
        images = debiasing(
            self.level, descent.images, descent.gradient, self._preconditioner, self.noise, factor
        )
        images += descent.images
        if self._nonnegative:
            return nearest_nonnegative(images, self.level.misfit.op.mixing().matrix)
        return images

    def finish(self, images: np.ndarray, status: Status) -> Status:
        """Hand the images and what lies behind them to the progress."""
        progress, level = self._progress, self.level
        assert progress is not None
        progress.images = moved(images, level.space, progress.op.domain[0])
        progress.fit = Fit(level.space, images, self._data_term.misfits(self.images))
        return status

    def _step(self, least: float = 0.0) -> float:
        change = self.descent.step(least)
        if self._data_term.was_last_at(self.images):
            self._residual = self._data_term.residual
        if self._progress is not None and not change < least:
            self._record(self._residual)
        return change

    def _record(self, residual: float) -> None:
        progress = self._progress
        assert progress is not None
        if progress.callback is not None:
            progress.images = moved(self.images, self.level.space, progress.op.domain[0])
        progress.record(residual / self._size_of_data)
