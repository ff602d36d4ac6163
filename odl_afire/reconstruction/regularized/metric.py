"""How strongly the data hold each mix of materials in each pixel, and so how far a step may go."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...operators import pixel_matrices as matrices
from ...operators.transform import flattest_first
from .grids import stretched
from .levels import Level

_POWER_ITERATIONS = 4
_SAFETY = 1.2
#: Whole steps would explain the detail that is still missing by streaks in the mixes that the data
#: hold weakly, which the penalty is slow to take out again. So those get this share of a step.
_WEAK_STEP = 0.3

#: The shares of the mean Hessian in each pixel's, for the steps and for the penalty.
_FLOOR, _BLEND = 0.05, 0.6

Slopes = list[dict[int, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Metric:
    """The data term's curvature. It is smooth, so one from a coarse grid serves the finer ones.

    Attributes
    ----------
    unwhitening
        Matrices U⁻¹, where UᵀU is the local Hessian. The noise of U f is alike and independent in
        all components, unlike that of the materials, which is anti-correlated. The first component
        is the attenuation, and changes the most water-like material alone.
    whitening
        U for the penalty, blended with its mean so that it also holds what the data do not.
    stiffness
        By how much the true Hessian exceeds the local one, nearby.
    """

    whitening: np.ndarray
    unwhitening: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def local(cls, level: Level, images: np.ndarray) -> "Metric":
        """Measure the local Hessian at some images, but not the stiffness."""
        return cls._local(level, _slopes(level, images))

    @classmethod
    def of(cls, level: Level, images: np.ndarray) -> "Metric":
        """Measure the metric at some images."""
        slopes = _slopes(level, images)
        metric = cls._local(level, slopes)
        root = metric._root_of_steps(_WEAK_STEP) * level.support
        probe = np.random.default_rng(0).standard_normal(images.shape, np.float32)
        for _ in range(_POWER_ITERATIONS):
            pull = _hessian(level, slopes, matrices.apply(root, probe / _local_size(probe)))
            probe = matrices.apply(matrices.transposed(root), pull)
        largest = ndimage.uniform_filter(ndimage.maximum_filter(_local_size(probe), 3), 3)
        return replace(metric, stiffness=np.float32(_SAFETY) * np.maximum(largest, 0.8))

    @classmethod
    def _local(cls, level: Level, slopes: Slopes) -> "Metric":
        """Factor the mean of w J Jᵀ over the rays through each pixel."""
        misfit, support = level.misfit, level.support
        hessian = np.zeros((len(misfit.domain), *misfit.domain.shape), np.float32)
        for part, scans in zip(misfit.parts, slopes):
            for d, row in enumerate(hessian):
                terms = [j * (j[d] * misfit.scans[q].spread(part.views)) for q, j in scans.items()]
                part.add_transposed(sum(terms[1:], terms[0]), row)
        pixels = tuple(range(2, 2 + support.ndim))
        hessian = ndimage.gaussian_filter(hessian, 1, axes=pixels).astype(float)
        mean = hessian.mean(axis=pixels, keepdims=True, where=support)
        order = flattest_first(misfit.op)
        back = np.argsort(order)
        # Pixels that only some spectra see would have a singular matrix.
        lower, blended = (
            matrices.cholesky(((1 - share) * hessian + share * mean)[np.ix_(order, order)])
            for share in (_FLOOR, _BLEND)
        )
        factors = (
            matrices.transposed(blended[back]),
            matrices.transposed(matrices.inverse_of_lower(lower))[back],
        )
        whitening, unwhitening = (np.ascontiguousarray(each, np.float32) for each in factors)
        return cls(whitening, unwhitening, np.ones(support.shape, np.float32))

    def steps(self, support: np.ndarray, others: float = _WEAK_STEP) -> np.ndarray:
        """The matrices that turn a gradient into a safe step, on the grid of ``support``.

        The whitened components but the first get the share ``others`` of a step.
        """
        root = self._root_of_steps(others)
        steps = matrices.product(root, matrices.transposed(root)) / self.stiffness
        return stretched(steps, support.shape) * support

    def confidence(self, support: np.ndarray) -> np.ndarray:
        """1 in the pixels that the data hold as well as most, and less where few rays pass."""
        variances = np.sum(self.unwhitening**2, axis=(0, 1))
        return stretched(np.minimum(2 * np.median(variances) / variances, 1) ** 2, support.shape)

    def whitened(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient on any grid, with respect to the whitened images."""
        transposed = stretched(matrices.transposed(self.unwhitening), gradient.shape[1:])
        return matrices.apply(transposed, gradient)

    def unwhitened(self, images: np.ndarray) -> np.ndarray:
        """From whitened images on any grid to densities."""
        return matrices.apply(stretched(self.unwhitening, images.shape[1:]), images)

    def _root_of_steps(self, others: float) -> np.ndarray:
        root = self.unwhitening.copy()
        root[:, 1:] *= others**0.5
        return root


def _slopes(level: Level, images: np.ndarray) -> Slopes:
    return [
        {each.scan: each.slopes.copy() for each in level.misfit.linearised(part, images)}
        for part in level.misfit.parts
    ]


def _hessian(level: Level, slopes: Slopes, direction: np.ndarray) -> np.ndarray:
    """The Gauss-Newton Hessian, applied to a direction."""
    misfit, pull = level.misfit, np.zeros_like(direction)
    for part, scans in zip(misfit.parts, slopes):
        paths = part.project(direction)
        terms = [
            j * misfit.scans[q].filtered(np.sum(j * paths, axis=0), part.views)
            for q, j in scans.items()
        ]
        part.add_transposed(sum(terms[1:], terms[0]), pull)
    return pull


def _local_size(images: np.ndarray) -> np.ndarray:
    """The root mean square length of the pixels' vectors, within a few pixels."""
    box = 9 if images.ndim < 4 else (7, 7, 3)  # A scan's ends differ much from its middle.
    squares = ndimage.uniform_filter(ndimage.uniform_filter(np.sum(images**2, axis=0), box), box)
    return np.sqrt(np.maximum(squares, 1e-8 * squares.max() + 1e-30))
