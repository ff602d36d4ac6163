"""Monotone FISTA in a preconditioner's metric, after Beck and Teboulle (2009)."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import odl

from ..operators import JointTV
from ..operators import pixel_matrices as matrices
from ..operators.elements import arrays
from ..projector.threads import quiet_blas
from .functional_proximal import FunctionalPenalty
from .newton import Callback, DivergenceError

#: More would let the errors of an inexact proximal map build up.
_MOMENTUM = 0.8
_INNER_ITERATIONS = 12
#: How often the proximal map may go on, before a step that cannot descend is given up.
_ATTEMPTS = 3
_SMALLEST_SCALE = 1 / 200

#: From an array of images to the smooth term's value and gradient there.
Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
#: From a move and the images that it leads to, to the move's relative size.
SizeOfMove = Callable[[np.ndarray, np.ndarray], float]


def proximal_descent(
    x: Any,
    smooth: odl.functionals.Functional,
    penalty: odl.functionals.Functional,
    preconditioner: Any,
    niter: int,
    callback: Callback | None = None,
    *,
    tol: float = 0.0,
) -> None:
    """Minimise ``smooth(x) + penalty(x)``, by the descent that `reconstruct` uses.

    Parameters
    ----------
    x
        The images to start from, updated in place.
    smooth
        A functional with a gradient, such as `WeightedMisfit`.
    penalty
        A `JointTV`, or a sum of ODL functionals that have a proximal map, each alone or after a
        linear operator.
    preconditioner
        The step sizes: a `Preconditioner`, a number, one for each material, a matrix (D, D), or a
        matrix in each pixel. Steps that raise the objective are taken back and shortened.
    niter
        The most iterations.
    callback
        Called with ``x`` after each iteration.
    tol
        Stop when a step changes ``x`` by less than this fraction.

    Raises
    ------
    DivergenceError
        If not even very short steps lower the objective.

    Examples
    --------
    >>> space = odl.uniform_discr([0, 0], [1, 1], (2, 2)) ** 2
    >>> distance = odl.functionals.L2NormSquared(space).translated(3 * space.one())
    >>> x = space.zero()
    >>> proximal_descent(x, distance, odl.functionals.L1Norm(space), 0.4, 30)
    >>> round(float(x[0].data[0, 0]), 3)
    2.5
    """
    if x not in smooth.domain or x not in penalty.domain:
        raise TypeError("expected x to be in the domain of both functionals, such as op.domain")
    if not isinstance(x.space, odl.ProductSpace) or not x.space.is_power_space:
        raise TypeError("expected x to be a set of images, an element of space ** count")
    images = np.array(arrays(x))
    given = getattr(preconditioner, "matrices", preconditioner)
    steps = matrices.per_pixel(given, len(images), images.shape[1:], images.dtype)
    with quiet_blas():
        descent = Descent(_evaluator(smooth), images, x.space[0].weighting.const)
        is_ours = isinstance(penalty, JointTV)
        descent.use(penalty if is_ours else FunctionalPenalty(penalty, x.space[0]), steps)
        if not np.isfinite(penalty(x)):
            descent.objective = np.inf
        for _ in range(niter):
            change = descent.step()
            for image, values in zip(arrays(x), descent.images):
                image[...] = values
            if descent.is_stuck or not np.isfinite(descent.objective):
                raise DivergenceError(
                    "no step lowers the objective, and x is the best iterate; use much shorter "
                    "steps, and check the smooth term's gradient"
                )
            if callback is not None:
                callback(x)
            if tol and change <= tol:
                break


def _evaluator(smooth: odl.functionals.Functional) -> Evaluate:
    def evaluate(images: np.ndarray) -> tuple[float, np.ndarray]:
        x = smooth.domain.element(list(images))
        return float(smooth(x)), np.array(arrays(smooth.gradient(x)))

    return getattr(smooth, "evaluate", evaluate)


def _plain_size(move: np.ndarray, images: np.ndarray) -> float:
    return float(np.linalg.norm(move)) / max(float(np.linalg.norm(images)), 1e-30)


class Penalty(Protocol):
    """A penalty as the descent needs it. `JointTV` is one."""

    def value(self, images: np.ndarray) -> float:
        """The penalty of some images."""

    def proximal_in_metric(self, steps: np.ndarray, iterations: int) -> Any:
        """A function that takes a target, and a factor on the steps, to the proximal point."""


class Descent:
    """The state of `proximal_descent`, on arrays. The penalty may change between steps.

    The gradient is extrapolated along with the images, so the smooth term is evaluated at the
    iterates themselves, and each one's objective is known. One that is worse is dropped, along
    with the momentum and some of the step size.

    Attributes
    ----------
    images, gradient
        The best iterate, and the smooth term's gradient there.
    objective
        The sum of both terms there.
    """

    def __init__(self, evaluate: Evaluate, images: np.ndarray, pixel_volume: float) -> None:
        self._evaluate, self._pixel_volume = evaluate, pixel_volume
        self.images = self._plain_target = images
        self._scale, self._run = 1.0, 0
        self._fit, self.gradient = evaluate(images)

    @property
    def is_stuck(self) -> bool:
        """Whether even very short steps have failed."""
        return self._scale < _SMALLEST_SCALE

    def use(self, penalty: Penalty, steps: np.ndarray, size_of: SizeOfMove = _plain_size) -> None:
        """Go on with another penalty, or other steps."""
        self._penalty: Any = penalty
        self._steps, self._size_of = steps, size_of
        self._proximal = penalty.proximal_in_metric(steps, _INNER_ITERATIONS)
        self.objective = self._fit + penalty.value(self.images)

    def restart(self) -> None:
        """Drop the momentum."""
        self._run = 0

    def release(self) -> None:
        """Let go of the penalty's memory, until `use` is called."""
        self._penalty = self._proximal = None

    def step(self) -> float:
        """Try a step, and return its relative size as if undamped, or infinity if it failed."""
        plain = self.images - np.float32(self._scale) * matrices.apply(self._steps, self.gradient)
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
            slope = self._pixel_volume * float(np.vdot(self.gradient, move))
            if self._fit + slope + penalty < self.objective:
                break
            self._run *= attempt == 0
        else:
            return change if np.isfinite(change) else np.inf
        del move, target
        fit, gradient = self._evaluate(images)
        if not fit + penalty <= self.objective:
            # Near the minimum, rounding decides which of two iterates is the better.
            is_rounding = fit + penalty <= (1 + 1e-5) * self.objective
            self._scale /= 1 if is_rounding else 1.25 if momentum else 2
            self._run = 0
            return change if is_rounding else np.inf
        self.images, self.gradient, self._plain_target = images, gradient, plain
        self._fit, self.objective, self._run = fit, fit + penalty, self._run + 1
        return change
