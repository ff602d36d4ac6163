"""Debiasing: giving faint features back the contrast that the total variation took from them."""

import numpy as np
from scipy import ndimage

from ...operators import pixel_matrices as matrices
from ...operators.grids import stretched
from ...operators.preconditioner import Preconditioner
from ...sinogram.noise import robust_deviation
from ..progress import relative_change
from .levels import Level
from .noise import ResidualNoise

#: Radii in the user's pixels: of the finest detail given back, and of what always is.
_FINEST, _ALWAYS = 0.7, 4.0
#: The attenuation has so little noise that it is always given back down to this radius.
_ATTENUATION = 1.35
#: Features are looked for between this radius and `_ALWAYS`, and their evidence is pooled.
_FEATURE, _POOLED = 2.0, 1.5
#: A feature gets half of its loss back when it stands this many noise levels clear.
_SIGNIFICANT = 2.1
#: Features that stand more noise levels clear than this need no debiasing.
_STRONG = 30
#: Debiasing that changes the images by more than this share is mostly noise, and fades out.
_TOLERATED = 0.03


def debiasing(
    level: Level,
    images: np.ndarray,
    gradient: np.ndarray,
    preconditioner: Preconditioner,
    noise: ResidualNoise,
    factor: float,
) -> np.ndarray:
    """What to add to the regularised images, from the misfit's gradient at them.

    The gradient is the FBP of what the images leave unexplained: noise, and the lost contrast. Its
    broad part has little noise, and is always added. Its finer part is added only where the data
    show a feature, and only in that feature's mix of materials.
    """
    pixel = level.refinement
    lost = -preconditioner.whitened(gradient) * level.support
    # Whatever is broad is found on a grid of twice the user's pixel size.
    shape = tuple(max(count // (2 * pixel), 1) for count in level.support.shape)
    small = stretched(lost, shape)
    broad = _blurred(small, _ALWAYS / 2)
    sizes, inside = stretched(noise.in_gradient, shape), stretched(level.support * 1.0, shape) > 0
    unexplained = (_blurred(small, _FEATURE / 2) - broad) / sizes
    usual = float(robust_deviation(unexplained[:, inside])) + 1e-12
    small = stretched(images, shape)
    shown = _blurred(small, _FEATURE / 2) - _blurred(small, _ALWAYS / 2)
    shown = matrices.apply(stretched(preconditioner.whitening, shape), shown) / sizes
    doubt = _doubt((shown + unexplained) / usual, factor)

    added = _blurred(lost, _FINEST * pixel)
    withheld = added - stretched(broad, added.shape[1:])
    withheld = matrices.apply(stretched(doubt, added.shape[1:]), withheld)
    withheld[:1] -= _blurred(withheld[:1], _ATTENUATION * pixel)
    added = preconditioner.unwhitened(added - withheld) * level.support
    attenuation = level.misfit.op.mixing().matrix.mean(axis=0)
    size = relative_change(added[..., level.focus], images[..., level.focus], attenuation)
    return added / (1 + min(size / _TOLERATED, 100) ** 4)


def _doubt(features: np.ndarray, factor: float) -> np.ndarray:
    """Matrices that are near 0 along the mix of a faint feature, and else the identity."""
    # A strong edge has lost little, and beside it the gradient holds more aliasing than contrast.
    strength = ndimage.maximum_filter(np.sum(features**2, axis=0, dtype=float), 3)
    features = features / (1 + (strength / _STRONG**2) ** 2) / (_SIGNIFICANT * max(factor, 1e-2))
    evidence = np.array([_blurred(features * each, _POOLED / 2) for each in features])
    evidence = matrices.product(evidence, evidence)
    for d, row in enumerate(evidence):
        row[d] += 1
    root = matrices.inverse_of_lower(matrices.cholesky(evidence))
    return matrices.product(matrices.transposed(root), root).astype(np.float32)


def _blurred(images: np.ndarray, radius: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, radius, truncate=3, axes=range(1, images.ndim))
