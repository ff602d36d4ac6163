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
        rays = missing.reshape(*np.atleast_2d(missing).shape[:2], -1)
        self.views: np.ndarray = np.ones(len(rays), bool)
        self._bridges: list[_Bridge] = []
        if self.count:
            lost_rows = np.logical_and.reduce(rays, axis=1)
            self.views = ~lost_rows.all(axis=1)
            across = rays & ~lost_rows[:, None] if lost_rows.any() else rays
            self._bridges = [_Bridge(across, 1)]
            if (lost_rows := lost_rows & self.views[:, None]).any():
                self._bridges.append(_Bridge(np.broadcast_to(lost_rows[:, None], rays.shape), 2))

    def bridge(self, sinogram: np.ndarray) -> None:
        """Interpolate along the detector across each gap, in place. Lost views become zero."""
        if not self.views.all():
            np.atleast_2d(sinogram)[~self.views] = 0
        for each in self._bridges:
            left, right = sinogram.flat[each.left], sinogram.flat[each.right]
            sinogram.flat[each.rays] = left + each.share * (right - left)

    def bridged(self, sinogram: np.ndarray) -> np.ndarray:
        """The same, as a copy if there is anything to bridge."""
        if self.count:
            sinogram = sinogram.copy()
            self.bridge(sinogram)
        return sinogram


class _Bridge:
    """The flat indices of missing rays, and of their nearest good neighbours along one axis."""

    def __init__(self, missing: np.ndarray, axis: int) -> None:
        length, stride = missing.shape[axis], int(np.prod(missing.shape[axis + 1 :]))
        rays = np.flatnonzero(missing)
        place = rays // stride % length
        order = np.argsort(rays - place * stride, kind="stable")
        self.rays, place = rays[order], place[order]
        starts = np.ones(len(rays), bool)
        starts[1:] = (np.diff(self.rays) != stride) | (place[1:] == 0)
        run = np.cumsum(starts) - 1
        left, right = place[starts][run] - 1, place[np.roll(starts, -1)][run] + 1
        left, right = np.where(left < 0, right, left), np.where(right == length, left, right)
        self.left, self.right = (self.rays + (each - place) * stride for each in (left, right))
        self.share = (place - left) / np.maximum(right - left, 1) * (right > left)
