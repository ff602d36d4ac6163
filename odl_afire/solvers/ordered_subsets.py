"""Proximal gradient steps on ordered subsets of the views, with Nesterov's momentum.

After Kim, Ramani and Fessler (2015). A pass over the views makes several steps, so the images
approach the minimum several times sooner. They then circle it, so `Descent` must finish.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..operators import WeightedMisfit
from ..operators import pixel_matrices as matrices
from ..operators.joint_tv import diffused
from ..operators.view_parts import ordered_subsets
from .proximal import INNER_ITERATIONS, Penalty, SizeOfMove, plain_size

#: More would let the differences between the subsets build up.
_MOMENTUM = 0.7
#: A pass has gone wrong if its misfit is this many times the least so far.
_TOLERATED_GROWTH = 1.5
#: Rates for `diffused` that undo the fall of the misfit's response to fine detail: along x and y
#: from the ramp's levelling off and the interpolation, and along z from the interpolation alone.
_SHARPENING = -0.5, -0.5, -0.25


class OrderedSubsets:
    """The first passes of `proximal_descent`, on arrays. The penalty may change between steps.

    Attributes
    ----------
    images
        The latest iterate.
    residual
        The norm of the model less the data, as the last pass met them.
    has_failed
        Whether the last pass raised the misfit, and was taken back.
    """

    def __init__(self, misfit: WeightedMisfit, images: np.ndarray, scale: float = 1.0) -> None:
        self._misfit, self._scale, self._least, self._run = misfit, scale, np.inf, 0
        self.images = self._previous = images
        self.has_failed, self.residual = False, 0.0

    def use(self, penalty: Penalty, steps: np.ndarray, size_of: SizeOfMove = plain_size) -> None:
        """Go on with another penalty, or other steps."""
        self._steps: Any = steps
        self._proximal = penalty.proximal_in_metric(steps, INNER_ITERATIONS)
        self._size_of = size_of

    def release(self) -> None:
        """Let go of the penalty's memory, until `use` is called."""
        self._steps = self._proximal = None

    def is_acceptable(self, misfit: float) -> bool:
        """Whether a value of the misfit over all views is no sign of divergence."""
        return misfit <= _TOLERATED_GROWTH * self._least

    def passes(
        self, count: int, tol: float, before_step: Callable[[], bool] = lambda: False
    ) -> Iterator[None]:
        """Yield after each pass over ``count`` subsets, or fewer.

        Their number halves when the steps of a pass change the images by less than ``tol`` each,
        or when a pass fails. It ends at one. ``before_step`` may call `use`, and returns whether
        to sharpen that step.
        """
        while count > 1:
            subsets, change = ordered_subsets(self._misfit.op, count), np.inf
            while change > tol:
                change = self._pass(subsets, before_step)
                yield
            count //= 2

    def _pass(self, subsets: list[list], before_step: Callable[[], bool]) -> float:
        start, total, squares = self.images, 0.0, 0.0
        for subset in subsets:
            is_sharpened = before_step()
            momentum = np.float32(min(self._run / (self._run + 2), _MOMENTUM))
            target = self.images - self._previous
            target *= momentum
            target += self.images
            self._previous = self.images
            value, gradient, square = self._misfit.sums(target, parts=subset)
            if self._least == np.inf:
                self._least = len(subsets) * value
            total, squares = total + value, squares + square
            if is_sharpened:
                gradient = diffused(gradient, _SHARPENING[: gradient.ndim - 1])
            matrices.add_applied(target, self._steps, gradient, -self._scale * len(subsets))
            del gradient
            self.images = self._proximal(target, self._scale)
            # The sharpened step is a jump, and no direction to keep moving in.
            self._run += not is_sharpened
        self.has_failed = not (self.is_acceptable(total) and np.isfinite(self.images.sum()))
        if self.has_failed:
            self.images, self._previous, self._run = start, start, 0
            return 0.0
        self._least, self.residual = min(self._least, total), squares**0.5
        return self._size_of(self.images - start, self.images) / len(subsets) / self._scale
