"""FDK: Feldkamp, Davis and Kress's filtered back-projection for circular scans."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..geometry.beam import Grid
from ..geometry.redundancy import line_spacing, ray_weights
from .upright import Upright
from .voxel_sums import Batch, VoxelSums

_VIEWS_PER_BATCH = 32


class Feldkamp:
    """Weighs and filters each row as 2D FBP does, and back-projects it along the cone.

    The outer rows stand in for those that are missing, so a voxel that only some views see is
    right if the object changes slowly along z. A voxel that no view sees is zero.
    """

    def __init__(self, upright: Upright, grid: Grid, views: np.ndarray) -> None:
        plane, detector = upright.plane, upright.detector
        self._upright, self._views = upright, np.flatnonzero(views)
        self._weights = ray_weights(plane, views) * np.cos(plane.fan_angles)
        self._sums = VoxelSums(upright, grid, detector.first, detector.margin, is_rebinned=False)
        self.sampling = detector.sampling(plane, line_spacing(plane, views))

        x, y, self._heights = np.ix_(*map(grid.coordinates, range(3)))
        offsets = np.hypot(x, y) / plane.source_radius
        low, high = upright.levels[[0, -1]] + np.array([-0.5, 0.5]) * upright.row_pitch
        self._lowest = upright.heights.min() + low - abs(low) * offsets - grid.pixel[2] / 2
        self._highest = upright.heights.max() + high + abs(high) * offsets + grid.pixel[2] / 2

    def __call__(
        self,
        sinograms: Sequence[np.ndarray],
        gains: Any,
        response: np.ndarray,
        out: Sequence[np.ndarray],
    ) -> None:
        self._sums(self._batches(sinograms, gains), response, slice(None), out)
        for image in out:
            image *= (self._lowest <= self._heights) & (self._heights <= self._highest)

    def _batches(self, sinograms: Sequence[np.ndarray], gains: Any) -> Iterator[Batch]:
        upright, dtype = self._upright, sinograms[0].dtype
        cosines = upright.cone_cosines.astype(dtype)
        for views in np.array_split(self._views, -(-len(self._views) // _VIEWS_PER_BATCH)):
            values = upright.views(sinograms, gains, views)
            factors = (
                self._weights[views, :, None].astype(dtype),
                np.broadcast_to(cosines, values[0].shape),
            )
            source = upright.plane.angles[views], upright.radii[views], upright.heights[views, None]
            yield Batch(values, factors, *source, np.ones(1), np.array([0, len(views)]))
