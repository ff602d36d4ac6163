"""Projection of NumPy volumes: which slices to lay out, and which views to walk together."""

import math
from collections.abc import Iterator, Sequence

import numba
import numpy as np

from . import cone_kernels, cone_rows
from .beam import Grid, UnsupportedGeometryError
from .cone_kernels import BAND
from .coverage import crossed_heights
from .poses import Poses
from .sheets import sheets
from .shuffles import material_batches, register_lanes
from .threads import in_parallel, scratch
from .vectors import lanes

#: The views that are walked together have about this many rays, for each thread.
_RAYS_PER_THREAD = 1 << 19


class ConeProjection:
    """The matrix P of one 3D scan, applied to several volumes at once, in either precision.

    It stores nothing but the poses. A call takes one copy of the slices that the rays cross.
    """

    def __init__(self, poses: Poses, grid: Grid, model: str = "joseph") -> None:
        if model != "joseph":
            raise UnsupportedGeometryError(f"3D scans have only model='joseph', got {model!r}")
        poses, self._rows = poses.upward()
        sheets(poses, grid, [0, len(poses.columns) // 2, -1])  # Refuses steep rays now.

        reach = np.hypot(*(grid.pixel * np.add(grid.shape, 2))[:2]) / 2
        heights = crossed_heights(poses, grid.centre[:2], reach)
        low, high = (
            np.array([heights.min(), heights.max()]) - grid.coordinates(2)[0]
        ) / grid.pixel[2]
        # The margin allows for the columns between those at which the heights were found.
        margin = 1 + 0.02 * (high - low)
        first = int(np.clip(low - margin, 0, grid.shape[2] - 1))
        self._slices = slice(first, int(np.clip(high + margin + 1, first + 1, grid.shape[2])))
        self._poses, self._grid = poses, grid.slab(self._slices)

    def forward(self, images: Sequence[np.ndarray], out: Sequence[np.ndarray]) -> None:
        """Write the line integrals of each volume to ``out``."""
        rows = self._poses.rows
        for batch in material_batches(len(images)):
            volumes = [image[..., self._slices] for image in images[batch]]
            table, tokens = self._table(len(volumes), volumes[0].dtype)
            in_parallel(_fill, len(table), table, volumes)
            for views, walked in self._groups():
                shape = len(walked), len(volumes), rows + table.shape[-1]
                sums = scratch("ray_table", shape, table.dtype)
                sums.fill(0)
                share = math.ceil(len(walked) / numba.get_num_threads())
                args = walked, table, sums, *tokens
                in_parallel(cone_kernels.project, len(walked), *args, grain=share)
                targets = [sinogram[views, :, self._rows] for sinogram in out[batch]]
                flat = _flat(targets, table.dtype)
                in_parallel(cone_rows.collect, len(walked), walked, sums, flat, grain=256)
                for target, result in zip(targets, flat):
                    if not np.may_share_memory(target, result):
                        target[...] = result.reshape(target.shape)

    def transpose(
        self, sinograms: Sequence[np.ndarray], out: Sequence[np.ndarray], scale: float
    ) -> None:
        """Write ``scale`` times the transposed matrix, applied to each sinogram, to ``out``."""
        rows = self._poses.rows
        for batch in material_batches(len(sinograms)):
            table, tokens = self._table(len(out[batch]), sinograms[0].dtype)
            in_parallel(lambda start, stop, array: array[start:stop].fill(0), len(table), table)
            for views, walked in self._groups():
                values = _flat([s[views, :, self._rows] for s in sinograms[batch]], table.dtype)
                phases = cone_rows.phase_counts(walked, rows, table.shape[-1])
                shape = len(walked), len(values) + 1, rows + 3 * int(phases.max()) + table.shape[-1]
                dealt = scratch("ray_table", shape, table.dtype)
                in_parallel(cone_rows.deal, len(walked), walked, phases, values, dealt, grain=256)
                for along in (0, 1):
                    args = along, walked, table, phases, dealt, rows, *tokens
                    in_parallel(
                        cone_kernels.back_project, -(-self._grid.shape[along] // BAND), *args
                    )
            for image in out[batch]:
                image[..., : self._slices.start] = image[..., self._slices.stop :] = 0
            volumes = [image[..., self._slices] for image in out[batch]]
            in_parallel(_drain, len(volumes[0]), table, volumes, scale)

    def _table(self, materials: int, dtype: np.dtype) -> tuple[np.ndarray, tuple]:
        """Room for the volumes, and what tells the kernels their vectors' sizes."""
        size, (nx, ny, nz) = register_lanes(dtype), self._grid.shape
        table = scratch("image_table", (nx + 2, ny + 2, -(-nz // size), materials, size), dtype)
        return table, (np.arange(size, dtype=dtype), lanes(size), lanes(materials))

    def _groups(self) -> Iterator[tuple[slice, np.ndarray]]:
        views, cells = len(self._poses.sources), len(self._poses.columns) * self._poses.rows
        groups = math.ceil(views * cells / (_RAYS_PER_THREAD * numba.get_num_threads()))
        size = math.ceil(views / groups)
        for start in range(0, views, size):
            group = slice(start, start + size)
            yield group, sheets(self._poses.take(group), self._grid)


def _flat(arrays: list[np.ndarray], dtype: np.dtype) -> tuple[np.ndarray, ...]:
    return tuple(np.require(a, dtype, ["C", "W"]).reshape(-1, a.shape[-1]) for a in arrays)


def _pairs(plane: np.ndarray, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The whole blocks and the rest, of a table's (y, blocks, lanes) and a volume's (y, z)."""
    blocks, rest = divmod(image.shape[1], plane.shape[-1])
    whole = image[:, : image.shape[1] - rest].reshape(len(image), blocks, plane.shape[-1])
    return [(plane[:, :blocks], whole), (plane[:, -1, :rest], image[:, image.shape[1] - rest :])]


def _fill(start: int, stop: int, table: np.ndarray, volumes: list[np.ndarray]) -> None:
    for x in range(start, stop):
        table[x] = 0
        for k, volume in enumerate(volumes if 0 < x < len(table) - 1 else ()):
            for part, values in _pairs(table[x, 1:-1, :, k], volume[x - 1]):
                part[...] = values


def _drain(
    start: int, stop: int, table: np.ndarray, volumes: list[np.ndarray], scale: float
) -> None:
    for x in range(start, stop):
        table[x + 1] *= scale
        for k, volume in enumerate(volumes):
            for part, values in _pairs(table[x + 1, 1:-1, :, k], volume[x]):
                values[...] = part
