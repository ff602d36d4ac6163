"""The compiled walk of rays through an image, and its exact transpose.

A ray crosses the rows of a table one by one. In each it takes a weighted mean of the two pixels
on either side of it. In Joseph's model the weight grows linearly from one pixel centre to the
next. With intersection lengths it does the same, only more sharply: within the ray's sideways
drift across one row. So both are one kernel, with a ``sharpness`` per ray.

The work is cut into tiles of a bundle of neighbouring rays and a band of rows, which stay in the
first-level cache. Where a ray enters a tile is found in float64, and its way from there in the
table's precision.
"""

from typing import Any

import numpy as np

from ..vectors import Lanes, as_in, clip, floor, helper, kernel, lanes, load, store

BAND = 16
BUNDLE = 16
#: Float32 numbers the pixels of a band exactly up to this width.
MAX_WIDTH = 2**24 // BAND
_RAYS = lanes(BUNDLE)


@helper
def _locate(
    rays: np.ndarray,
    bundle: int,
    band: int,
    width: int,
    lefts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """For each row and ray of a tile, find the left pixel and the weight of the right one.

    Pixels count from the start of the band: those of a large table would not fit in 32 bits.
    """
    at = bundle * 4 * BUNDLE
    drift, sharpness = load(rays, at + BUNDLE, _RAYS), load(rays, at + 2 * BUNDLE, _RAYS)
    entry = clip(load(rays, at, _RAYS) + drift * (band * BAND), -BAND, width + BAND)
    # Counting from the nearest boundary between pixels keeps the digits that a sharp ray needs.
    first = floor(entry)
    entry, first = as_in(weights, entry - first - 0.5), as_in(weights, first)
    drift, sharpness = as_in(weights, drift), as_in(weights, sharpness)
    low, high = -0.5 - first, (width - 2.5) - first
    for row in range(BAND):
        position = clip(entry + drift * row, low, high)
        left = floor(position + 0.5)
        store(lefts, row * BUNDLE, left + first)
        store(weights, row * BUNDLE, clip((position - left) * sharpness + 0.5, 0, 1))
        first += width


@helper
def _sample(rows: np.ndarray, left: int, weight: float, pixel: Lanes) -> Any:
    """The weighted mean of a pixel and the next."""
    value = load(rows, left * len(pixel), pixel)
    return value + (load(rows, (left + 1) * len(pixel), pixel) - value) * weight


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
    lefts, weights = np.empty((BAND, BUNDLE), np.int32), np.empty((BAND, BUNDLE), table.dtype)
    sums[start * BUNDLE * count : stop * BUNDLE * count] = 0
    # Band by band, as a bundle then finds most of its pixels in the cache from the one before.
    for band in range(len(table) // (BAND * width * count)):
        rows = table[band * BAND * width * count :]
        for bundle in range(start, stop):
            if not bands[bundle, 0] <= band < bands[bundle, 1]:
                continue
            _locate(rays, bundle, band, width, lefts, weights)
            for ray in range(BUNDLE):
                # Two sums, so that an addition need not wait for the one before.
                even = _sample(rows, lefts[0, ray], weights[0, ray], pixel)
                odd = _sample(rows, lefts[1, ray], weights[1, ray], pixel)
                for row in range(2, BAND, 2):
                    even += _sample(rows, lefts[row, ray], weights[row, ray], pixel)
                    odd += _sample(rows, lefts[row + 1, ray], weights[row + 1, ray], pixel)
                at, total = (bundle * BUNDLE + ray) * count, even + odd
                store(sums, at, load(sums, at, pixel) + total * rays[bundle, 3, ray])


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
    lefts, weights = np.empty((BAND, BUNDLE), np.int32), np.empty((BAND, BUNDLE), table.dtype)
    for band in range(start, stop):
        rows = table[band * BAND * width * count : (band + 1) * BAND * width * count]
        rows[:] = 0
        for bundle in range(len(rays)):
            if not bands[bundle, 0] <= band < bands[bundle, 1]:
                continue
            _locate(rays, bundle, band, width, lefts, weights)
            for ray in range(BUNDLE):
                value = load(values, (bundle * BUNDLE + ray) * count, pixel) * rays[bundle, 3, ray]
                for row in range(BAND):
                    at, share = lefts[row, ray] * count, value * weights[row, ray]
                    store(rows, at, load(rows, at, pixel) + (value - share))
                    store(rows, at + count, load(rows, at + count, pixel) + share)
