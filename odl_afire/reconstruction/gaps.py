"""The rays of a scan that are left out, and values that bridge them."""

import numpy as np


class Gaps:
    """The rays of one scan that are left out.

    Attributes
    ----------
    missing
        True for each of them. Views run along the first axis, and columns along the second.
    count
        How many they are.
    views
        True for the views that have at least one ray left.
    """

    def __init__(self, missing: np.ndarray) -> None:
        self.missing, self.count = missing, int(np.count_nonzero(missing))
        shape = (*np.atleast_2d(missing).shape[:2], -1)
        rays = missing.reshape(shape)
        self.views: np.ndarray = np.logical_not(rays.all(axis=(1, 2)))
        if self.count:
            views, rows = np.nonzero(rays.any(axis=1))
            lines = rays[views, :, rows]
            columns = lines.shape[1]
            numbers = np.arange(columns, dtype=np.int32)
            left = np.maximum.accumulate(np.where(lines, -1, numbers), axis=1)[lines]
            backwards = np.where(lines, columns, numbers)[:, ::-1]
            right = np.minimum.accumulate(backwards, axis=1)[:, ::-1][lines]
            left, right = np.where(left < 0, right, left), np.where(right == columns, left, right)
            line, column = np.nonzero(lines)
            neighbours = np.where(lines.all(axis=1)[line], column, [left, right])
            self._bad, *self._neighbours = (
                np.ravel_multi_index((views[line], each, rows[line]), rays.shape)
                for each in (column, *neighbours)
            )
            self._share = (column - left) / np.maximum(right - left, 1) * (right > left)

    def bridge(self, sinogram: np.ndarray) -> None:
        """Interpolate along the detector across each gap, in place. Lost views become zero."""
        if self.count:
            sinogram.flat[self._bad] = 0
            left, right = (sinogram.flat[each] for each in self._neighbours)
            sinogram.flat[self._bad] = left + self._share * (right - left)

    def bridged(self, sinogram: np.ndarray) -> np.ndarray:
        """The same, as a copy if there is anything to bridge."""
        if self.count:
            sinogram = sinogram.copy()
            self.bridge(sinogram)
        return sinogram
