"""Moving images between grids."""

from typing import Any

import numpy as np
import odl


def grid(low: Any, high: Any, shape: Any) -> odl.DiscretizedSpace:
    """A grid in the solver's precision."""
    return odl.uniform_discr(low, high, [int(count) for count in shape], dtype="float32")


def stretched(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample the last axes to another shape of the same extent, keeping local means."""
    for axis, count in zip(range(images.ndim - 1, -1, -1), shape[::-1]):
        old = images.shape[axis]
        if old > count and old % count == 0:
            factor, before = old // count, (slice(None),) * axis
            images = sum(images[(*before, slice(k, None, factor))] for k in range(factor)) / factor
        elif old != count:
            images = interpolated(images, axis, (np.arange(count) + 0.5) * old / count - 0.5)
    return images


def sharply_stretched(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Enlarge images, and take back the blur that interpolation adds."""
    larger = stretched(images, shape)
    return larger + stretched(images - stretched(larger, images.shape[1:]), shape)


def overlay(images: np.ndarray, space: Any, patch: np.ndarray, patch_space: Any) -> np.ndarray:
    """Images on one grid, with those from another wherever that reaches."""
    covered = moved(np.ones_like(patch[:1]), patch_space, space) > 0.5
    return np.where(covered, moved(patch, patch_space, space), images).astype(images.dtype)


def moved(images: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Resample images (D, ...) to a grid of any extent. They are zero beyond their own."""
    if source == target or source.partition == target.partition:
        return images
    factors = np.maximum(np.round(target.cell_sides / source.cell_sides), 1).astype(int)
    images = stretched(images, tuple(np.array(source.shape) // factors))
    for axis, centres in enumerate(target.grid.coord_vectors):
        count = images.shape[axis + 1]
        places = (centres - source.min_pt[axis]) * count / source.partition.extent[axis] - 0.5
        images = interpolated(images, axis + 1, np.round(places, 4))
        np.moveaxis(images, axis + 1, 0)[(places < -0.5) | (places > count - 0.5)] = 0
    return images


def interpolated(images: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    """The values at fractional indices along one axis. They are constant beyond its ends."""
    places = np.clip(places, 0, images.shape[axis] - 1)
    result = images.take(np.floor(places).astype(int), axis)
    if (shares := (places % 1).astype(images.dtype)).any():
        rise = images.take(np.ceil(places).astype(int), axis)
        rise -= result
        rise *= shares.reshape(-1, *[1] * (images.ndim - axis - 1))
        result += rise
    return result
