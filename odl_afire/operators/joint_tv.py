"""Total variation across all materials, as an ODL functional."""

from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike
from scipy import ndimage

from ..projector.threads import in_parallel
from . import pixel_matrices as matrices
from . import tv_kernels
from .elements import FunctionOfImages, arrays

#: The proximal map stops when a round of iterations moves its result by this share of its effect.
_TOLERANCE, _ROUND, _MAX_ROUNDS = 1e-3, 25, 40


class JointTV(odl.functionals.Functional):
    r"""Total variation that the basis images share, with a matrix of weights in every pixel.

    Parameters
    ----------
    space
        The basis images' space, such as ``op.domain``, of any dimension.
    weights
        A number, one number per material, a matrix (D, D), or a matrix in each pixel,
        (D, D, ...). A matrix such as φ weighs the mixes of materials by how well they are measured.
    nonnegative
        Whether to add the constraint that no density is below zero.

    Notes
    -----
    .. math:: \int \lVert A(x) \, \nabla f(x) \rVert_F \, dx

    The proximal map is found by accelerated projected gradient steps on the dual problem (Beck and
    Teboulle). Each call goes on from where the last one ended. ``gradient`` is a subgradient.

    Examples
    --------
    >>> space = odl.uniform_discr([0, 0], [2, 2], (8, 8)) ** 2
    >>> step = np.arange(8)[:, None] >= np.full(8, 4)
    >>> JointTV(space)([3.0 * step, 4.0 * step])  # An edge of length 2 and height 5
    10.0
    """

    def __init__(self, space: Any, weights: ArrayLike = 1.0, nonnegative: bool = False) -> None:
        if not isinstance(space, odl.ProductSpace) or not space.is_power_space:
            raise TypeError(f"expected a space of basis images, such as op.domain, got {space!r}")
        super().__init__(space, linear=False)
        count, self._shape, self._dtype = len(space), space[0].shape, space[0].dtype
        self.weights = matrices.per_pixel(weights, count, self._shape, self._dtype)
        self.nonnegative = nonnegative
        self._scales = 1 / getattr(space[0], "cell_sides", np.ones(len(self._shape)))
        self._scales, self._cell = self._scales.astype(self._dtype), space[0].weighting.const
        self._neighbours = _neighbouring_rows(self._shape)
        self._duals: np.ndarray | None = None

    def _call(self, x: Any) -> float:
        images = np.array(arrays(x))
        return np.inf if self.nonnegative and images.min() < 0 else self.value(images)

    def value(self, images: np.ndarray) -> float:
        """The total variation of an array of images, (D, ...)."""
        images, sums = self._rows(images), np.empty(self._neighbours.shape[-1])
        self._run(tv_kernels.variation, images, self._rows(self.weights), *self._layout, sums)
        return float(sums.sum() * self._cell)

    @property
    def gradient(self) -> odl.Operator:
        """A subgradient, to which flat pixels add nothing."""

        def subgradient(images: np.ndarray) -> np.ndarray:
            axes = list(enumerate(self._scales, start=1))
            jumps = [matrices.apply(self.weights, jumps_along(images, a)) * s for a, s in axes]
            lengths = np.maximum(np.sqrt(np.square(jumps).sum(axis=(0, 1))), 1e-30)
            fluxes = [matrices.apply(matrices.transposed(self.weights), j / lengths) for j in jumps]
            return -np.sum([np.diff(f, 1, a, 0) * s for f, (a, s) in zip(fluxes, axes)], axis=0)

        return FunctionOfImages(self.domain, subgradient)

    @property
    def proximal(self) -> Any:
        """From a step size to the proximal operator."""

        def operator(step: float) -> odl.Operator:
            steps = matrices.per_pixel(step, len(self.domain), self._shape, self._dtype)
            approach = self.proximal_in_metric(steps, _ROUND)

            def solve(target: np.ndarray) -> np.ndarray:
                images = approach(target)
                for _ in range(_MAX_ROUNDS):
                    before, images = images, approach(target)
                    moved = np.linalg.norm(images - before)
                    if moved <= _TOLERANCE * np.linalg.norm(images - target):
                        break
                return images

            return FunctionOfImages(self.domain, solve)

        return operator

    def proximal_in_metric(self, steps: np.ndarray, iterations: int) -> Any:
        """Some iterations towards the proximal point, for a matrix of step sizes in each pixel.

        ``steps`` is (D, D, ...). The result is a function of an array of images, and of a factor
        on the steps.
        """
        count, weights = len(steps), self._rows(self.weights)
        # Gershgorin's bound: a dual meets those of the pixels around it, twice along each axis.
        reach = np.sqrt(sum(np.sum(matrices.apply(steps, a) * a, axis=0) for a in self.weights))
        bound = 4 * np.sum(self._scales**2) * reach * ndimage.maximum_filter(reach, 3)
        dual_steps = self._rows(_reciprocal(bound * (2 if self.nonnegative else 1)))
        diagonal = np.einsum("dd...->d...", steps)[: count * self.nonnegative]
        push_steps, steps = self._rows(_reciprocal(2 * count * diagonal)), self._rows(steps)
        pushes = np.zeros_like(push_steps)
        if self._duals is None:
            self._duals = np.zeros((len(self._scales), *weights.shape[1:]), self._dtype)
        duals = self._duals

        def approach(target: np.ndarray, factor: float = 1.0) -> np.ndarray:
            # TV is homogeneous, so smaller steps equal a larger image.
            target = self._rows(target if factor == 1 else target / factor)
            images, ahead = np.empty_like(target), duals.copy()
            primal = target, steps, weights, ahead, *self._layout, pushes, push_steps, images
            self._run(tv_kernels.images_from_duals, *primal)
            for k in range(1, iterations + 1):
                momentum = self._dtype.type((k - 1) / (k + 2) if k < iterations else 0)
                dual = images, weights, dual_steps, *self._layout, momentum, duals, ahead
                self._run(tv_kernels.duals_from_images, *dual)
                self._run(tv_kernels.images_from_duals, *primal)
            images *= factor
            if self.nonnegative:
                np.maximum(images, 0, out=images)
            return images.reshape(-1, *self._shape)

        return approach

    def continue_from(self, duals: np.ndarray | None) -> None:
        """Start from what `release` gave on this grid, or on a coarser one of the same extent."""
        if duals is not None:
            for axis, (old, new) in enumerate(zip(duals.shape[2:], self._shape), start=2):
                if old != new:
                    duals = duals.take(np.arange(new) * old // new, axis)
                    # There is no jump beyond the last pixel, so its dual must be zero.
                    np.moveaxis(duals[axis - 2], axis - 1, 0)[-1] = 0
            self._duals = self._rows(duals)

    def release(self) -> np.ndarray | None:
        """Give up the state of the proximal map, for a similar penalty to `continue_from`."""
        duals, self._duals = self._duals, None
        return None if duals is None else duals.reshape(*duals.shape[:2], *self._shape)

    @property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        return self._neighbours[: len(self._shape) - 1], self._scales

    def _rows(self, array: np.ndarray) -> np.ndarray:
        leading = array.shape[: array.ndim - len(self._shape)]
        rows = array.reshape(*leading, self._neighbours.shape[-1], self._shape[-1])
        return np.require(rows, self._dtype, ["C", "W"])

    def _run(self, kernel: Any, *args: Any) -> None:
        rows, grain = self._neighbours.shape[-1], max(1, 2**14 // self._shape[-1])
        in_parallel(kernel, rows, *args, grain=grain)


def jumps_along(images: np.ndarray, axis: int) -> np.ndarray:
    """The differences to the next pixels along one axis, which are zero at its end."""
    return np.diff(images, axis=axis, append=np.take(images, [-1], axis))


def _neighbouring_rows(shape: tuple[int, ...]) -> np.ndarray:
    rows = np.arange(int(np.prod(shape[:-1]))).reshape(shape[:-1] or [1])
    numbers, inside = np.pad(rows, 1, constant_values=-1), (slice(1, -1),) * rows.ndim
    return np.array(
        [
            [np.roll(numbers, by, axis)[inside].ravel() for by in (1, -1)]
            for axis in range(rows.ndim)
        ]
    )


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-30)
