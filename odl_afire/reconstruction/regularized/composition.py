"""What each kind of matter is made of, where the spectra can hardly tell the materials apart.

Behind bone, a counter with long tails sees almost no difference between more bone and more water
with iodine. The penalty then keeps whatever mix the start gave. The data still tell for a whole
part, so the pixels are sorted into a few classes, whose densities are fitted by least squares.
"""

import numpy as np
from scipy.cluster.vq import vq

from ...operators import WeightedMisfit
from ...operators.preconditioner import Preconditioner
from ..solution import Inseparable
from .levels import Level
from .noise import ResidualNoise

_MOST_CLASSES, _NEWTON_STEPS = 8, 3
#: Classes differ by at least so many times a pixel's noise, and by this share of their range.
_APART, _RANGE = 5.0, 0.04
#: The classes are found among about so many pixels, and none has fewer of them than the second.
_SAMPLED, _FEWEST = 10_000, 5
#: The percentage of the pixels that are taken to lie on edges, and to be of no class of their own.
_ON_EDGES = 15
#: The fit is less exact than sound images are, so it is used only from this noise gain. A detector
#: that resolves the K edges has gains up to 80.
_INSEPARABLE = 150
#: A change of fewer standard errors than this is not made.
_SIGNIFICANT = 2.0
#: No change takes a density further below zero than this share of the class's attenuation.
_SLACK = 0.02
_RAYS_AT_ONCE = 2**14


def recomposed(
    level: Level, images: np.ndarray, preconditioner: Preconditioner, noise: ResidualNoise
) -> tuple[np.ndarray, Inseparable | None]:
    """The images with their classes fitted anew, and the largest noise gain, if there is cause."""
    count, whitening = len(images), preconditioner.whitening
    metric = np.median(whitening.reshape(count, count, -1), axis=2) / np.median(noise.in_gradient)
    centres, shares = _classes(np.tensordot(np.float32(metric), images, 1))
    shares *= level.support
    changes, squares = np.zeros((len(shares), count)), []
    for _ in range(_NEWTON_STEPS):
        fitted = images + np.tensordot(np.float32(changes.T), shares, 1)
        hessian, gradient, square = _normal_equations(level.misfit, fitted, shares)
        covariance = np.linalg.inv(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-30))
        changes -= (covariance @ gradient).reshape(changes.shape)
        squares.append(square)
    own = np.einsum("kdke->kde", covariance.reshape(*changes.shape, *changes.shape))
    variances = np.einsum("kdd->kd", own)
    gains = np.nan_to_num(np.sqrt(variances * np.einsum("kdd->kd", np.linalg.inv(own))))
    if gains.max() < _INSEPARABLE:
        return images, None
    worst = np.arange(len(gains)), gains.argmax(axis=1)
    chance = _SIGNIFICANT**2 * squares[-1] * variances[worst] / (changes[worst] ** 2 + 1e-30)
    densities = np.linalg.solve(metric, centres.T).T
    # The density at which each material alone would attenuate as the class does
    alone = abs(np.outer(centres[:, 0], 1 / metric[0]))
    # Where the fit overshoots, it soon makes a density negative.
    room = (np.maximum(densities, 0) + _SLACK * alone) / np.maximum(-changes, 1e-30)
    changes *= np.clip(1 - chance, 0, room.min(axis=1))[:, None]
    if squares[-1] <= squares[0]:
        images = images + np.tensordot(np.float32(changes.T), shares, 1)
    return images, Inseparable(int(gains.max(axis=0).argmax()), float(gains.max()))


def _classes(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some classes' centres, by k-means from far-apart starts, and each pixel's shares in them."""
    slopes = sum(np.gradient(whitened[0], axis=k) ** 2 for k in range(min(whitened.ndim - 1, 2)))
    chosen = np.random.default_rng(0).integers(whitened[0].size, size=_SAMPLED)
    slopes, sample = np.ravel(slopes)[chosen], whitened.reshape(len(whitened), -1)[:, chosen].T
    sample = sample[slopes <= np.percentile(slopes, 100 - _ON_EDGES)]
    centres = np.median(sample, axis=0, keepdims=True)
    apart = max(_APART, _RANGE * np.ptp(sample[:, 0]))
    while len(centres) < _MOST_CLASSES:
        distances = vq(sample, centres, check_finite=False)[1]
        if distances[farthest := np.argsort(distances)[-_FEWEST]] < apart:
            break
        centres = np.vstack([centres, sample[farthest]])
    for _ in range(5):
        labels = vq(sample, centres, check_finite=False)[0]
        centres = np.array([sample[labels == k].mean(axis=0) for k in np.unique(labels)])
    shares = np.empty((len(centres), *whitened.shape[1:]), np.float32)
    for share, centre in zip(shares, centres):
        share[...] = 1 / (sum((image - c) ** 2 for image, c in zip(whitened, centre)) + apart**2)
    shares /= shares.sum(axis=0)
    return centres, shares


def _normal_equations(
    misfit: WeightedMisfit, images: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The Hessian and gradient in each class's densities, and the mean squared residual.

    The rays are weighted but not filtered. The ramp would give most say to the edges, where a
    model on pixels is least exact. What it still gets wrong there goes with the square of the
    data's slope, so any multiple of that square is left free in each scan.
    """
    classes, count = len(shares), len(images)
    hessian, squares, rays = np.zeros((classes**2, count**2)), 0.0, 0
    # For each scan, the residual's and that square's products: with the unknowns, and the square.
    pulls = np.zeros((len(misfit.scans), 2, classes, count))
    overlaps = np.zeros((len(misfit.scans), 2))
    for part in misfit.parts:
        scans = []
        for q, residual, slopes in misfit.linearised(part, images):
            scan = misfit.scans[q]
            edges = np.gradient(residual + scan.data[part.views], axis=min(1, residual.ndim - 1))
            both = np.reshape([residual, edges**2], (2, -1))
            scans.append((q, scan.weights[part.views].ravel(), both, slopes.reshape(count, -1)))
        paths = part.project(shares).reshape(classes, -1)
        for first in range(0, paths.shape[1], _RAYS_AT_ONCE):
            run = slice(first, first + _RAYS_AT_ONCE)
            lengths, information = paths[:, run].astype(float), 0.0
            for q, *arrays in scans:
                weights, both, slopes = (each[..., run].astype(float) for each in arrays)
                weighted = both * weights
                pulls[q] += lengths @ (weighted[:, None] * slopes).swapaxes(1, 2)
                overlaps[q] += weighted @ both[1]
                squares += float(weighted[0] @ both[0])
                rays += int(np.count_nonzero(weights))
                information += (slopes * weights)[:, None] * slopes
            pairs = (lengths[:, None] * lengths).reshape(classes**2, -1)
            hessian += pairs @ np.reshape(information, (count**2, -1)).T
    blocks = hessian.reshape(classes, classes, count, count).swapaxes(1, 2)
    gradients, coupled = pulls.reshape(len(pulls), 2, -1).swapaxes(0, 1)
    freed = coupled.T / (overlaps[:, 1] + 1e-30)
    squares -= np.sum(overlaps[:, 0] ** 2 / (overlaps[:, 1] + 1e-30))
    matrix = blocks.reshape(len(freed), -1) - freed @ coupled
    return matrix, gradients.sum(axis=0) - freed @ overlaps[:, 0], squares / max(rays, 1)
