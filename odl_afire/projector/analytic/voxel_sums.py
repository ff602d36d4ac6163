"""Filtering batches of 3D views, and summing them over the voxels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.beam import Grid
from ..kernels.shuffles import register_lanes
from ..kernels.vectors import lanes
from ..threads import in_parallel
from . import voxel_kernel
from .filters import filter_rows
from .pixel_sums import arctan_polynomial
from .upright import Upright

_TILE = 8


@dataclass(frozen=True, eq=False)
class Batch:
    """Some views on an upright detector: where they are, and how much each counts.

    Attributes
    ----------
    factors
        What to multiply their values by before filtering. The last is (views, columns, rows).
    angles, radii
        Of the source in each view.
    heights, weights
        Of the source, and of the view. They broadcast to (views, columns), with no margins.
    groups
        The bounds of the groups of views that see the voxels from one direction.
    """

    factors: Sequence[np.ndarray]
    angles: np.ndarray
    radii: np.ndarray
    heights: np.ndarray
    weights: np.ndarray
    groups: np.ndarray


class VoxelSums:
    """Sums views over the voxels in the field of view, for several sinograms at once.

    The grid's x and y count from the axis. The views' columns start at ``first``, and filtering
    carries them ``margin`` columns further on both sides.
    """

    def __init__(
        self, upright: Upright, grid: Grid, first: float, margin: int, is_rebinned: bool
    ) -> None:
        x, y = np.nonzero(upright.plane.field_of_view(grid))
        order = np.lexsort((y // _TILE, x // _TILE))
        self._pixels = x[order], y[order]
        self._points = np.column_stack([grid.coordinates(k)[self._pixels[k]] for k in (0, 1)])
        self._grid, self._margin, detector = grid, margin, upright.detector
        self._arc = arctan_polynomial(upright.plane) if detector.curved else np.empty(0)
        self._layout = voxel_kernel.Layout(
            centre=1 + margin - first / detector.pitch,
            pitch=detector.pitch,
            level=float(-upright.levels[0] / upright.row_pitch),
            row_pitch=float(upright.row_pitch),
            bottom=0.0,
            thickness=float(grid.pixel[2]),
            is_curved=detector.curved,
            is_rebinned=is_rebinned,
        )

    def __call__(
        self,
        batches: Iterable[tuple[Batch, Sequence[np.ndarray]]],
        response: np.ndarray,
        slices: slice,
        out: Sequence[np.ndarray],
    ) -> None:
        """Filter the values of each batch, one array for each material, and sum them in ``out``."""
        dtype, heights = out[0].dtype, self._grid.coordinates(2)[slices]
        size, layout = register_lanes(dtype), self._layout._replace(bottom=float(heights[0]))
        sums = np.zeros((len(self._points), len(out), len(heights) + size), dtype)
        tokens = np.arange(size, dtype=dtype), lanes(size), lanes(len(out))
        for batch, materials in batches:
            count, columns, rows = batch.factors[-1].shape
            shape = count, columns + 2 * self._margin + 2, len(out), rows + 1
            # The last look-up loads a whole register.
            table = np.zeros(np.prod(shape) + size, dtype)[:-size].reshape(shape)
            for k, values in enumerate(materials):
                filter_rows(values, batch.factors, response, table[:, 1:-1, k, :rows])
            args = *self._where(batch), batch.groups, layout, self._arc, table, sums
            in_parallel(voxel_kernel.back_project, len(sums), *args, *tokens, grain=_TILE**2)
        for k, image in enumerate(out):
            image[..., slices] = 0
            image[(*self._pixels, slices)] = sums[:, k, : len(heights)]

    def transpose(
        self, batch: Batch, response: np.ndarray, slices: slice, image: np.ndarray
    ) -> np.ndarray:
        """The transposed map, from some slices of one image to the values of a batch."""
        count, columns, rows = batch.factors[-1].shape
        layout = self._layout._replace(bottom=float(self._grid.coordinates(2)[slices][0]))
        table = np.zeros((count, columns + 2 * self._margin + 2, rows + 1), image.dtype)
        groups = batch.groups if layout.is_rebinned else np.arange(count + 1)
        voxels = np.ascontiguousarray(image[(*self._pixels, slices)])
        args = *self._where(batch), groups, layout, self._arc, table, voxels
        in_parallel(voxel_kernel.spread, len(groups) - 1, *args)
        spread = table[:, 1:-1, :rows]
        filtered = np.empty(spread.shape, image.dtype)
        filter_rows(spread, [np.ones((count, 1, 1), image.dtype)], response, filtered)
        return math.prod(batch.factors, start=filtered[:, self._margin : self._margin + columns])

    def _where(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, views and sources that the kernels take."""
        views = np.array([np.cos(batch.angles), np.sin(batch.angles), 1 / batch.radii])
        sources = np.empty((*batch.factors[-1].shape[:2], 2))
        sources[..., 0], sources[..., 1] = batch.heights, batch.weights
        sources = np.pad(sources, ((0, 0), (self._margin + 1,) * 2, (0, 0)), "edge")
        return self._points, views, sources
