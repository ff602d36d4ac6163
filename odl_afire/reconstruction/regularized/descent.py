"""Accelerated proximal gradient steps on the misfit, with a matrix of step sizes in each pixel."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from . import pixel_matrices as matrices
from .misfit import Misfit

#: From a point and a factor on the steps to the proximal point.
Proximal = Callable[[np.ndarray, float], np.ndarray]

_POWER_ITERATIONS = 5
_SAFETY = 1.3
#: More would let the errors of an inexact proximal map build up.
_MOMENTUM = 0.75


class Metric:
    """How strongly the data hold each mix of materials in each pixel.

    Attributes
    ----------
    whitening, unwhitening
        Matrices U and U⁻¹, where UᵀU is the local Hessian. The noise of U f is alike and
        independent in all components, unlike that of the materials, which is anti-correlated.
    stiffness
        By how much the true Hessian exceeds the local one, nearby.
    """

    def __init__(self, whitening: np.ndarray, stiffness: np.ndarray, support: np.ndarray) -> None:
        self.whitening, self.stiffness, self.support = whitening, stiffness, support
        self.unwhitening = matrices.transposed(
            matrices.inverse_of_lower(matrices.transposed(whitening))
        )

    @classmethod
    def of(cls, misfit: Misfit, support: np.ndarray) -> "Metric":
        """Measure the metric at the misfit's current point."""
        pixels = tuple(range(2, 2 + support.ndim))
        hessian = ndimage.gaussian_filter(misfit.local_hessian(), 2, axes=pixels)
        # Pixels that only some spectra see would have a singular matrix.
        hessian += 0.01 * hessian.mean(axis=pixels, keepdims=True, where=support)
        whitening = matrices.transposed(matrices.cholesky(hessian.astype(float))).astype(np.float32)
        metric = cls(whitening, np.ones(support.shape, np.float32), support)

        probe = np.random.default_rng(0).standard_normal(hessian.shape[1:], np.float32)
        for _ in range(_POWER_ITERATIONS):
            direction = matrices.apply(metric.unwhitening, probe / local_size(probe, 6)) * support
            probe = metric.whitened_gradient(misfit.hessian(direction)) * support
        largest = ndimage.gaussian_filter(ndimage.maximum_filter(local_size(probe, 6), 9), 3)
        metric.stiffness = _SAFETY * np.maximum(largest, 0.5)
        return metric

    @property
    def steps(self) -> np.ndarray:
        """The matrices that turn a gradient into a safe step."""
        inverse = matrices.product(self.unwhitening, matrices.transposed(self.unwhitening))
        return inverse * (self.support / self.stiffness)

    def whitened_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient with respect to the whitened images."""
        return matrices.apply(matrices.transposed(self.unwhitening), gradient)

    def squared_norm(self, direction: np.ndarray) -> float:
        """The curvature along a direction that the steps allow for."""
        whitened = matrices.apply(self.whitening, direction)
        return float(np.vdot(whitened * self.stiffness, whitened))


def local_size(images: np.ndarray, radius: float) -> np.ndarray:
    """The root mean square length of the pixels' vectors, within about ``radius`` pixels."""
    squares = np.sum(images**2, axis=0)
    # Two boxes are smooth enough, and their cost does not grow with the radius.
    for _ in range(2):
        squares = ndimage.uniform_filter(squares, 2 * round(1.2 * radius) + 1)
    return np.sqrt(np.maximum(squares, 1e-8 * squares.max() + 1e-30))


def descend(
    misfit: Misfit, metric: Metric, proximal: Proximal, images: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield FISTA's iterates and their relative residuals, from the misfit's current point.

    The steps shrink if the gradients show more curvature than the metric allows for.
    """
    steps, scale, run = metric.steps, 1.0, 0
    ahead, gradient, stride = images, misfit.gradient(), np.zeros_like(images)
    while True:
        updated = proximal(ahead - np.float32(scale) * matrices.apply(steps, gradient), scale)
        previous, stride = stride, updated - images
        momentum = min(run / (run + 3), _MOMENTUM)
        if momentum == _MOMENTUM and np.vdot(stride, previous) < 0:
            run, momentum = 0, 0.0  # Full momentum can keep a few pixels swinging for ever.
        moved = updated + np.float32(momentum) * stride - ahead
        residual = misfit.move_to(ahead + moved)
        new_gradient = misfit.gradient()
        curvature = scale * float(np.vdot(new_gradient - gradient, moved))
        # The second term is for rounding, once the iterates hardly move.
        if curvature <= _SAFETY * metric.squared_norm(moved) + 1e-11 * metric.squared_norm(ahead):
            images, ahead, gradient, run = updated, ahead + moved, new_gradient, run + 1
            yield images, residual
        else:
            residual, scale, run = misfit.move_to(images), scale / 2, 0
            ahead, gradient = images, misfit.gradient()
            yield images, residual
