"""The weights of the joint total variation: by the noise, and relaxed across the edges."""

import numpy as np
from scipy import ndimage

from ...operators import JointTV
from ...operators import pixel_matrices as matrices
from ...operators.grids import stretched
from ...operators.joint_tv import jumps_along
from ...operators.preconditioner import Preconditioner
from .levels import Level
from .noise import ResidualNoise

#: The weight of TV, and the jump that counts as an edge, in units of the gradient's noise.
_WEIGHT, _EDGE = 2.1, 2.0
#: A coarse grid's errors would last on the finer ones, so it is smoothed this much more.
_COARSE = 2
#: On a finer grid than the user's, specks of noise span several pixels, and take more to remove.
_FINE = 1.2
#: The radius, in pixels, over which an edge is taken to keep its mix of materials.
_EDGE_RADIUS = 0.7


def adapted_tv(
    level: Level,
    images: np.ndarray,
    preconditioner: Preconditioner,
    noise: ResidualNoise,
    factor: float,
    nonnegative: bool,
) -> JointTV:
    """TV in the whitened materials, in proportion to the noise, that spares the images' edges."""
    sides = getattr(level.space, "cell_sides", np.ones(images.ndim - 1))
    whitening = stretched(preconditioner.whitening, images.shape[1:])
    relaxation = _relaxation(
        images, whitening, level, sides.min() / sides, _EDGE * noise.in_gradient
    )
    for d in range(1, len(images)):
        # A jump off the edge's proportion is more often a streak, which must not shield itself.
        relaxation[d] /= np.sqrt(relaxation[d, d])
    extra = _COARSE if level.number > 0 else _FINE if level.number < 0 else 1
    weights = matrices.product(relaxation, whitening)
    weights *= np.float32(factor * _WEIGHT * extra * sides.min()) * noise.in_gradient
    return JointTV(level.misfit.domain, weights, nonnegative)


def _relaxation(
    images: np.ndarray, whitening: np.ndarray, level: Level, scales: np.ndarray, edge: np.ndarray
) -> np.ndarray:
    """Matrices that shrink the kind of jump that ``images`` have nearby, and no other kind.

    An edge between two tissues changes the materials in one fixed proportion. With S the local
    covariance of the whitened jumps, (I + S)^(-1/2) lets that proportion pass almost freely, and
    still smooths away any other, which is noise. So the well-measured mix of materials lends its
    edges to the badly measured ones, and the edges keep their contrast.
    """
    count = len(images)
    pairs = [(d, e) for d in range(count) for e in range(d + 1)]
    covariance = np.zeros((count, *images.shape), np.float32)
    for axis, scale in enumerate(scales, start=1):
        jumps = matrices.apply(whitening, jumps_along(images, axis)) * (np.float32(scale) / edge)
        for d, e in pairs:
            covariance[d, e] += jumps[d] * jumps[e]
    for d, e in pairs:
        covariance[d, e] = ndimage.gaussian_filter(
            covariance[d, e], _EDGE_RADIUS * level.refinement, truncate=2.5
        ) + (d == e)
    return matrices.inverse_of_lower(matrices.cholesky(covariance))
