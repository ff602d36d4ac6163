"""Accelerated proximal gradient steps that never raise the objective."""

from typing import Any, Protocol

import numpy as np

from ...operators import pixel_matrices as matrices
from ...operators.elements import norm
from ..progress import relative_change
from .levels import Level

#: More would let the errors of an inexact proximal map build up.
_MOMENTUM = 0.8
_INNER_ITERATIONS = 12
#: How often the proximal map may go on, before a step that cannot descend is given up.
_ATTEMPTS = 3
_SMALLEST_SCALE = 1 / 200
#: So that a scan of air converges too, a move is compared with at least this much attenuation.
_FAINTEST = 0.2


class Regularizer(Protocol):
    """A penalty as the descent needs it. `JointTV` is one."""

    def value(self, images: np.ndarray) -> float:
        """The penalty of some images."""

    def proximal_in_metric(self, steps: np.ndarray, iterations: int) -> Any:
        """A function that takes a target, and a factor on the steps, to the proximal point."""


class Descent:
    """FISTA on a misfit and a penalty, with a matrix of step sizes in each pixel.

    The gradient is extrapolated along with the images, so the misfit is evaluated at the iterates
    themselves, and each one's objective is known. One that is worse is dropped, along with the
    momentum and some of the step size.

    Attributes
    ----------
    images, gradient
        The best iterate, and the misfit's gradient there.
    objective
        The misfit and the penalty there.
    residual
        With ``keep_misfits``, the relative distance from the model to the data there.
    """

    def __init__(self, level: Level, images: np.ndarray, keep_misfits: bool = False) -> None:
        misfit, self._focus = level.misfit, (..., level.focus)
        self._misfit, self.images, self._plain_target = misfit, images, images
        self._misfits = [np.empty_like(data) for data in misfit.data] if keep_misfits else []
        self._size = norm(misfit.data) or 1.0
        self._attenuation = misfit.op.mixing().matrix.mean(axis=0)
        self._faintest = _FAINTEST / np.max(
            getattr(level.space, "cell_sides", np.inf) * np.array(level.space.shape)
        )
        self._scale, self._run = 1.0, 0
        self._fit, self.gradient = misfit.evaluate(images, self._misfits)
        self.residual, self._is_current = norm(self._misfits) / self._size, True

    @property
    def is_stuck(self) -> bool:
        """Whether even very short steps have failed."""
        return self._scale < _SMALLEST_SCALE

    def use(self, penalty: Regularizer, steps: np.ndarray, confidence: np.ndarray) -> None:
        """Go on with another penalty or other steps. A move counts by its pixels' confidence."""
        self._penalty: Any = penalty
        self._steps, self._confidence = steps, confidence
        self._proximal = penalty.proximal_in_metric(steps, _INNER_ITERATIONS)
        self.objective = self._fit + penalty.value(self.images)

    def become_feasible(self) -> None:
        """Move into the penalty's constraints, whatever that does to the objective."""
        self.objective = np.inf
        self.step()

    def restart(self) -> None:
        """Drop the momentum."""
        self._run = 0

    def release(self) -> None:
        """Let go of the penalty's memory, until `use` is called."""
        self._penalty = self._proximal = None

    def step(self) -> float:
        """Try a step, and return its relative size as if undamped, or infinity if it failed."""
        plain = self.images - np.float32(self._scale) * matrices.apply(self._steps, self.gradient)
        cell = self._misfit.domain[0].weighting.const
        for attempt in range(_ATTEMPTS):
            momentum = min(self._run / (self._run + 2), _MOMENTUM)
            target = plain + np.float32(momentum) * (plain - self._plain_target)
            images = self._proximal(target, self._scale)
            move, penalty = (
                np.subtract(images, self.images, out=target),
                self._penalty.value(images),
            )
            change = self._size_of(move, images) / self._scale
            # The tangent must promise a descent, or a pass over the data would be wasted.
            if self._fit + cell * float(np.vdot(self.gradient, move)) + penalty < self.objective:
                break
            self._run *= attempt == 0
        else:
            return change if np.isfinite(change) else np.inf
        del move, target
        fit, gradient = self._misfit.evaluate(images, self._misfits)
        self._is_current = fit + penalty <= self.objective
        if not self._is_current:
            # Near the minimum, rounding decides which of two iterates is the better.
            is_rounding = fit + penalty <= (1 + 1e-5) * self.objective
            self._scale /= 1 if is_rounding else 1.25 if momentum else 2
            self._run = 0
            return change if is_rounding else np.inf
        self.images, self.gradient, self._plain_target = images, gradient, plain
        self._fit, self.objective, self._run = fit, fit + penalty, self._run + 1
        self.residual = norm(self._misfits) / self._size
        return change

    def _size_of(self, move: np.ndarray, images: np.ndarray) -> float:
        move, images = (x[self._focus] * self._confidence[self._focus] for x in (move, images))
        return relative_change(move, images, self._attenuation, self._faintest)

    def misfits(self) -> list[np.ndarray]:
        """Each scan's data less the model at the best iterate."""
        if not self._is_current:
            self._misfit.evaluate(self.images, self._misfits, with_gradient=False)
        return self._misfits
