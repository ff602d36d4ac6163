"""Total variation across all materials, with a matrix of weights in every pixel."""

import numpy as np
from scipy import ndimage

from ...projector.threads import in_parallel
from . import pixel_matrices as matrices
from .tv_kernels import fluxes_from_images, images_from_fluxes

_INNER_ITERATIONS = 20
#: The radius, in pixels, over which an edge is taken to keep its mix of materials.
_EDGE_RADIUS = 1.3


def edge_relaxation(images: np.ndarray, whitening: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Matrices that shrink the kind of jump that ``images`` have nearby, and no other kind.

    An edge between two tissues changes the materials in one fixed proportion. With S the local
    covariance of the whitened jumps, (I + S)^(-1/2) lets that proportion pass almost freely, and
    still smooths away any other, which is noise. So the well-measured mix of materials lends its
    edges to the badly measured ones, and the edges keep their contrast.
    """
    count = len(images)
    covariance = np.zeros((count, *images.shape), np.float32)
    for axis, scale in enumerate(scales, start=1):
        jumps = np.diff(images, axis=axis, append=np.take(images, [-1], axis))
        jumps = matrices.apply(whitening, jumps) * scale
        covariance += jumps[:, None] * jumps
    for d in range(count):
        for e in range(d + 1):
            covariance[d, e] = ndimage.gaussian_filter(covariance[d, e], _EDGE_RADIUS) + (d == e)
    return matrices.inverse_of_lower(matrices.cholesky(covariance))


class JointTV:
    r"""The proximal map of :math:`\sum_x \|A(x) \nabla f(x)\|_F` in a pixelwise metric.

    It is solved by the accelerated projected gradient method on the dual (Beck and Teboulle). Each
    call takes a few steps from where the last one ended, so it becomes exact as the outer
    iteration settles.

    Parameters
    ----------
    weights
        A, shape (D, D, ...).
    steps
        The inverse of the metric, of the same shape. It is zero in pixels that must stay zero.
    scales
        The factor on the differences along each axis.
    nonnegative
        Whether to add the constraint f ≥ 0.
    """

    def __init__(
        self, weights: np.ndarray, steps: np.ndarray, scales: np.ndarray, nonnegative: bool
    ) -> None:
        count, *self._shape = weights.shape[1:]
        self._weights, self._steps = self._by_rows(weights), self._by_rows(steps)
        self._scales, self._nonnegative = scales.astype(np.float32), nonnegative
        rows, length = len(self._weights), self._shape[-1]
        numbers = np.pad(np.arange(rows).reshape(self._shape[:-1] or [1]), 1, constant_values=-1)
        inside = (slice(1, -1),) * numbers.ndim
        self._neighbours = np.array(
            [
                [np.roll(numbers, by, axis)[inside].ravel() for by in (1, -1)]
                for axis in range(numbers.ndim)
            ]
        )

        # Gershgorin's bound: a flux meets those of the pixels around it, twice along each axis.
        gains = matrices.product(matrices.product(weights, steps), matrices.transposed(weights))
        reach = np.sqrt(np.abs(gains).sum(axis=1).max(axis=0))
        bound = 4 * np.sum(scales**2) * reach * ndimage.maximum_filter(reach, 3)
        self._dual_steps = self._by_rows(_reciprocal(bound * (2 if nonnegative else 1)))
        self._push_steps = self._by_rows(_reciprocal(2 * count * np.einsum("dd...->d...", steps)))
        self._pushes = np.zeros((rows if nonnegative else 0, count, length), np.float32)
        self._duals, self._fluxes = np.zeros((2, rows, len(scales), count, length), np.float32)

    def continue_from(self, other: "JointTV") -> None:
        """Start from the duals of a similar problem, on this grid or one half as fine."""
        duals = other._duals
        if duals.shape != self._duals.shape:
            duals = duals.repeat(2, axis=0).repeat(2, axis=-1)
        self._duals[...] = duals
        np.einsum("redk,raek,a->radk", self._weights, duals, self._scales, out=self._fluxes)

    def __call__(self, target: np.ndarray, scale: float) -> np.ndarray:
        """The proximal point of ``target``, with the steps multiplied by ``scale``."""
        # TV is homogeneous, so smaller steps equal a larger image.
        target = self._by_rows(target / np.float32(scale))
        images, ahead = np.empty_like(target), self._duals.copy()
        rows, grain = len(target), max(1, 2**14 // target.shape[-1])
        primal = target, self._steps, self._fluxes, self._neighbours, self._pushes, self._push_steps
        dual = images, self._weights, self._dual_steps, self._neighbours, self._scales
        in_parallel(images_from_fluxes, rows, *primal, images, grain=grain)
        for k in range(1, _INNER_ITERATIONS + 1):
            momentum = np.float32((k - 1) / (k + 2) if k < _INNER_ITERATIONS else 0)
            state = momentum, self._duals, ahead, self._fluxes
            in_parallel(fluxes_from_images, rows, *dual, *state, grain=grain)
            in_parallel(images_from_fluxes, rows, *primal, images, grain=grain)
        result = np.multiply(images.swapaxes(0, 1), np.float32(scale), order="C")
        if self._nonnegative:
            np.maximum(result, 0, out=result)
        return result.reshape(-1, *self._shape)

    def _by_rows(self, array: np.ndarray) -> np.ndarray:
        leading = array.shape[: array.ndim - len(self._shape)]
        rows = array.reshape(*leading, -1, self._shape[-1])
        return np.ascontiguousarray(np.moveaxis(rows, -2, 0), np.float32)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-30)
