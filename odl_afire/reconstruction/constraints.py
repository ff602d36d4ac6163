"""The nearest images without negative densities."""

import itertools

import numpy as np


def nearest_nonnegative(images: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """In each pixel, the densities ≥ 0 whose attenuation, φ f, is closest to that of ``images``.

    Clipping would add matter, because the noise of one material cancels that of another.

    Examples
    --------
    >>> phi = np.array([[1, 2.2], [1, 1.8]])
    >>> nearest_nonnegative(np.array([[1.2], [-0.1]]), phi).round(9).tolist()
    [[1.0], [0.0]]
    """
    count = len(images)
    attenuation = phi @ images.reshape(count, -1)
    best, least = np.zeros((count, attenuation.shape[1])), np.sum(attenuation**2, axis=0)
    for present in itertools.product((True, False), repeat=count):
        fit = np.linalg.pinv(phi * present) @ attenuation * np.array(present)[:, None]
        misfit = np.sum((phi @ fit - attenuation) ** 2, axis=0)
        better = (fit >= 0).all(axis=0) & (misfit < least)
        best, least = np.where(better, fit, best), np.where(better, misfit, least)
    return best.reshape(images.shape)
