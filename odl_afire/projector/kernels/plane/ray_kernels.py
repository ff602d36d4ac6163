"""The compiled walk of rays through an image, and its exact transpose.

A ray crosses the rows of a table one by one. In each it takes a weighted mean of the two pixels
on either side of it. In Joseph's model the weight grows linearly from one pixel centre to the
next. With intersection lengths it does the same, only more sharply: within the ray's sideways
drift across one row. So both are one kernel, with a ``sharpness`` per ray.

The work is cut into tiles of a bundle of neighbouring rays and a band of rows, which stay in the
first-level cache. Positions are always float64.
"""

import numpy as np

from ..vectors import Lanes, clip, floor, inlined, kernel, lanes, load, store

BAND = 16
BUNDLE = 64
_ROWS = lanes(BAND)
_ROW_NUMBERS = np.arange(float(BAND))


@inlined
def _locate(
    rays: np.ndarray, band: int, width: int, count: int, offsets: np.ndarray, weights: np.ndarray
) -> None:
    """For each ray and row of a tile, find the left pixel and the weight of the right one.

    Offsets count from the start of the band: those of a large table would not fit in 32 bits.
    """
    rows = load(_ROW_NUMBERS, 0, _ROWS) + band * BAND
    row_starts = load(_ROW_NUMBERS, 0, _ROWS) * (width * count)
    for ray in range(BUNDLE):
        start, drift, sharpness = rays[ray, 0], rays[ray, 1], rays[ray, 2]
        position = clip(rows * drift + start, 0, width - 2)
        left = floor(position)
        store(offsets, ray * BAND, left * count + row_starts)
        store(weights, ray * BAND, clip((position - left - 0.5) * sharpness + 0.5, 0, 1))


@kernel
def project(
    start: int,
    stop: int,
    rays: np.ndarray,
    bands: np.ndarray,
    table: np.ndarray,
    width: int,
    sums: np.ndarray,
    pixel: Lanes,
) -> None:
    """Sum the table along the rays of the bundles ``start:stop``."""
    count = len(pixel)
    offsets, weights = np.empty((BUNDLE, BAND), np.int32), np.empty((BUNDLE, BAND), table.dtype)
    for bundle in range(start, stop):
        first = bundle * BUNDLE * count
        sums[first : first + BUNDLE * count] = 0
        for band in range(bands[bundle, 0], bands[bundle, 1]):
            _locate(rays[bundle], band, width, count, offsets, weights)
            rows = table[band * BAND * width * count :]
            for ray in range(BUNDLE):
                left = load(rows, offsets[ray, 0], pixel)
                total = left + (load(rows, offsets[ray, 0] + count, pixel) - left) * weights[ray, 0]
                for row in range(1, BAND):
                    left = load(rows, offsets[ray, row], pixel)
                    right = load(rows, offsets[ray, row] + count, pixel)
                    total += left + (right - left) * weights[ray, row]
                at = first + ray * count
                store(sums, at, load(sums, at, pixel) + total * rays[bundle, ray, 3])


@kernel
def back_project(
    start: int,
    stop: int,
    rays: np.ndarray,
    bands: np.ndarray,
    table: np.ndarray,
    width: int,
    values: np.ndarray,
    pixel: Lanes,
) -> None:
    """Spread all rays' values over the bands ``start:stop``, which no other thread touches."""
    count = len(pixel)
    offsets, weights = np.empty((BUNDLE, BAND), np.int32), np.empty((BUNDLE, BAND), table.dtype)
    for band in range(start, stop):
        rows = table[band * BAND * width * count : (band + 1) * BAND * width * count]
        rows[:] = 0
        for bundle in range(len(rays)):
            if not bands[bundle, 0] <= band < bands[bundle, 1]:
                continue
            _locate(rays[bundle], band, width, count, offsets, weights)
            for ray in range(BUNDLE):
                value = load(values, (bundle * BUNDLE + ray) * count, pixel) * rays[bundle, ray, 3]
                for row in range(BAND):
                    at, share = offsets[ray, row], value * weights[ray, row]
                    store(rows, at, load(rows, at, pixel) + (value - share))
                    store(rows, at + count, load(rows, at + count, pixel) + share)
