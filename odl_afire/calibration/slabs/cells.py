"""A linear model for every cell at once, which learns from them all how much the cells differ."""

from typing import NamedTuple

import numpy as np

#: No picture is more precise than this, in -ln(I/I₀).
_LEAST_NOISE = 1e-4
_ITERATIONS = 60


class CellFit(NamedTuple):
    """What `fit_cells` found.

    Attributes
    ----------
    gain
        (unknowns, channels * steps): takes a cell's data to its most probable unknowns.
    noise
        (channels, steps): that of one cell's data.
    """

    gain: np.ndarray
    noise: np.ndarray


def fit_cells(data: np.ndarray, design: np.ndarray, shape_of_noise: np.ndarray) -> CellFit:
    """Fit ``data = design @ unknowns + noise`` in each cell, by empirical Bayes.

    The spread of each unknown among the cells, and the size of each channel's noise, are those
    that make all the data most probable (MacKay, Neural Comput. 4, 415 (1992)). So what does not
    really differ between the cells stays at zero, and the pictures' noise makes no rings.

    Parameters
    ----------
    data
        (channels * steps, cells), with a mean of zero over the cells.
    design
        (channels * steps, unknowns).
    shape_of_noise
        (channels, steps): the noise's standard deviation, up to a factor for each channel.
    """
    channels, steps = shape_of_noise.shape
    second = (data @ data.T).astype(float) / data.shape[1]
    shape = shape_of_noise**2

    def by_channel(values: np.ndarray) -> np.ndarray:
        return values.reshape(channels, steps).sum(axis=1, keepdims=True)

    scale = by_channel(np.diag(second) / shape.ravel()) / steps
    spreads = np.trace(second) / np.maximum(np.sum(design**2, axis=0), 1e-30) + 1e-30
    for _ in range(_ITERATIONS):
        variances = (scale * shape).ravel() + _LEAST_NOISE**2
        inverse = np.linalg.inv(design * spreads @ design.T + np.diag(variances))
        gain, left = spreads[:, None] * design.T @ inverse, variances[:, None] * inverse
        determined = np.einsum("ij,ji->i", gain, design)
        spreads = np.sum(gain @ second * gain, axis=1) / np.maximum(determined, 1e-12)
        scale = by_channel(np.sum(left @ second * left, axis=1) / shape.ravel())
        scale /= by_channel(np.diag(left))
    return CellFit(gain, np.sqrt(variances).reshape(channels, steps))
