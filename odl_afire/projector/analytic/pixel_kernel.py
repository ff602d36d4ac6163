"""The compiled back-projection of FBP: each pixel looks itself up in each view."""

import numpy as np

from ..kernels.vectors import Lanes, clip, floor, inlined, kernel, lanes, load, store

BAND = 16
TILE = 8
_VIEWS = lanes(BAND)
_VIEW_NUMBERS = np.arange(float(BAND))


@inlined
def _locate(
    xs: np.ndarray,
    ys: np.ndarray,
    normals: np.ndarray,
    band: int,
    detector: tuple,
    arc: np.ndarray,
    count: int,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> None:
    """For each pixel and view of a tile, find the left column and the weights of both."""
    width, centre, pitch, radius = detector
    cos, sin = load(normals[0], band * BAND, _VIEWS), load(normals[1], band * BAND, _VIEWS)
    view_starts = (load(_VIEW_NUMBERS, 0, _VIEWS) + band * BAND) * (width * count)
    for i in range(TILE):
        for j in range(TILE):
            across, gain = cos * xs[i] + sin * ys[j], cos * 0 + 1
            if radius < np.inf:
                magnification = radius / (cos * ys[j] - sin * xs[i] + radius)
                across, gain = across * magnification, magnification * magnification
                if len(arc):
                    squared = across * across * (1 / radius**2)
                    ratio = squared * arc[0] + arc[1]
                    for term in range(2, len(arc)):
                        ratio = ratio * squared + arc[term]
                    across, gain = across * ratio, gain / (squared + 1)
            position = clip(across * (1 / pitch) + centre, 0, width - 2)
            left, at = floor(position), (i * TILE + j) * BAND
            right_weight = gain * (position - left)
            store(offsets, at, left * count + view_starts)
            store(weights, at, gain - right_weight)
            store(weights, at + TILE * TILE * BAND, right_weight)


@kernel
def back_project(
    start: int,
    stop: int,
    xs: np.ndarray,
    ys: np.ndarray,
    normals: np.ndarray,
    detector: tuple,
    arc: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    column: Lanes,
) -> None:
    """Sum the filtered views in ``table`` over the strips of tiles ``start:stop``.

    ``detector`` has the table's width, the position of the central ray in it, the pitch at the
    axis and the source's radius. ``arc`` has the polynomial in t² for arctan(t) / t, highest power
    first, and is empty unless the detector is curved.
    """
    count = len(column)
    offsets = np.empty((TILE * TILE, BAND), np.int32)
    weights = np.empty((2, TILE * TILE, BAND), table.dtype)
    for strip in range(start, stop):
        i = strip * TILE
        sums[i * len(ys) * count : (i + TILE) * len(ys) * count] = 0
        for band in range(normals.shape[1] // BAND):
            for j in range(0, len(ys), TILE):
                _locate(xs[i:], ys[j:], normals, band, detector, arc, count, offsets, weights)
                for pixel in range(TILE * TILE):
                    at = ((i + pixel // TILE) * len(ys) + j + pixel % TILE) * count
                    total = load(sums, at, column)
                    for view in range(BAND):
                        left = load(table, offsets[pixel, view], column)
                        right = load(table, offsets[pixel, view] + count, column)
                        total += left * weights[0, pixel, view] + right * weights[1, pixel, view]
                    store(sums, at, total)


@kernel
def spread(
    start: int,
    stop: int,
    xs: np.ndarray,
    ys: np.ndarray,
    normals: np.ndarray,
    detector: tuple,
    arc: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
    column: Lanes,
) -> None:
    """The transpose of `back_project`: spread the pixels over the bands of views ``start:stop``."""
    count = len(column)
    offsets = np.empty((TILE * TILE, BAND), np.int32)
    weights = np.empty((2, TILE * TILE, BAND), table.dtype)
    table[start * BAND * detector[0] * count : stop * BAND * detector[0] * count] = 0
    for band in range(start, stop):
        for i in range(0, len(xs), TILE):
            for j in range(0, len(ys), TILE):
                _locate(xs[i:], ys[j:], normals, band, detector, arc, count, offsets, weights)
                for pixel in range(TILE * TILE):
                    first = ((i + pixel // TILE) * len(ys) + j + pixel % TILE) * count
                    value = load(values, first, column)
                    for view in range(BAND):
                        for side in range(2):
                            at = offsets[pixel, view] + side * count
                            share = value * weights[side, pixel, view]
                            store(table, at, load(table, at, column) + share)
