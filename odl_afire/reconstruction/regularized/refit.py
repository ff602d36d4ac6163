"""Giving faint features back the contrast that the total variation took from them."""

import numpy as np
from scipy import ndimage

from ...operators import pixel_matrices as matrices
from ..progress import relative_change
from .grids import stretched
from .levels import Level
from .metric import Metric
from .noise import Noise

#: Radii in the user's pixels: of the finest detail given back, and of what always is.
_FINEST, _ALWAYS = 0.7, 5.0
#: The attenuation has so little noise that it is always given back down to this radius.
_ATTENUATION = 1.35
#: The radius over which the evidence for a feature is pooled.
_POOLED = 1.5
#: Features are looked for between this radius and `_ALWAYS`.
_FEATURE = 2.2
#: A feature gets half of its loss back when it stands this many noise levels clear.
_SIGNIFICANT = 2.3
#: Features that stand more noise levels clear than this need no refit.
_STRONG = 30
#: A refit that changes the images by more than this share is mostly noise, and fades out.
_TOLERATED = 0.03


def refit(
    level: Level,
    images: np.ndarray,
    gradient: np.ndarray,
    metric: Metric,
    noise: Noise,
    factor: float,
) -> np.ndarray:
    """What to add to the regularised images, from the misfit's gradient at them.

    The gradient is the FBP of what the images leave unexplained: noise, and the lost contrast. Its
    broad part has little noise, and is always added. Its finer part is added only where the data
    show a feature, and only in that feature's mix of materials.
    """
    axes, support = range(1, images.ndim), level.support

    def blurred(values: np.ndarray, radius: float) -> np.ndarray:
        return ndimage.gaussian_filter(values, radius * level.refinement, truncate=3, axes=axes)

    whitening = stretched(metric.whitening, support.shape)
    lost = -metric.whitened(gradient) * support
    broad = blurred(lost, _ALWAYS)
    band = (blurred(lost, _FEATURE) - broad) / noise.in_gradient
    usual = 1.4826 * float(np.median(np.abs(band[:, support][:, ::7]))) + 1e-12
    shown = blurred(images, _FEATURE) - blurred(images, _ALWAYS)
    band += matrices.apply(whitening, shown) / noise.in_gradient
    # A strong edge has lost little, and beside it the gradient holds more aliasing than contrast.
    strength = ndimage.maximum_filter(np.sum(band**2, axis=0), 5 * level.refinement)
    band /= 1 + (strength / (_STRONG * usual) ** 2) ** 2
    band /= _SIGNIFICANT * usual * factor

    evidence = np.array([blurred(band * each, _POOLED) for each in band], float)
    evidence = matrices.product(evidence, evidence)
    for d, row in enumerate(evidence):
        row[d] += 1
    root = matrices.inverse_of_lower(matrices.cholesky(evidence)).astype(images.dtype)
    fine = blurred(lost, _FINEST) - broad
    withheld = matrices.apply(matrices.transposed(root), matrices.apply(root, fine))
    withheld[:1] -= blurred(withheld[:1], _ATTENUATION)
    fine -= withheld
    added = metric.unwhitened(broad + fine) * support
    attenuation = level.misfit.op.mixing().matrix.mean(axis=0)
    size = relative_change(added[..., level.focus], images[..., level.focus], attenuation)
    return added / (1 + min(size / _TOLERATED, 100) ** 4)
