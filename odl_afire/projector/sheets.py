"""The rays of one detector column lie in a plane: a sheet. This is how each cuts the grid.

Everything here is in voxels. A sheet steps through the grid's planes of constant x or y, whichever
it crosses more steeply. It meets plane ``s`` in a line, which at height ``z`` is at

    across = start + s * drift + z * lean,

and the ray of row ``r`` meets that line at the height

    z = (shift + s * shift_step) + (scale + s * scale_step) * (low + r * rise) / (1 + r * bend).

``lean`` and ``bend`` are zero for an upright detector.
"""

from typing import Any

import numpy as np

from .beam import Grid, UnsupportedGeometryError
from .poses import Poses

SHEET = np.dtype(
    [(name, float) for name in ("start", "drift", "lean", "shift", "shift_step")]
    + [(name, float) for name in ("scale", "scale_step", "low", "rise", "bend")]
    + [("high", float)]  # The last row's unscaled height, as `low` is the first's.
    + [("finest", float), ("coarsest", float)]  # The unscaled spacing of the rows.
    + [("middle", float)]  # Across, in plane 0, at the middle height.
    # A step's length is sqrt(square + r square_1 + r² square_2) / (1 + r bend), in cm.
    + [(name, float) for name in ("square", "square_1", "square_2")]
    # The axis of the steps, and the range of those that meet the grid.
    + [(name, np.int64) for name in ("along", "enter", "leave")]
)
#: Rays that climb faster than this, in cm per cm, would skip too much between planes.
_MAX_SLOPE = 4.0


def sheets(poses: Poses, grid: Grid, columns: Any = slice(None)) -> np.ndarray:
    """The sheet of each view and column, for rows that count upwards, as a flat array."""
    points, rays = (np.moveaxis(part, -1, 0) for part in poses.rays(0, columns))
    steps = np.broadcast_to(poses.row_steps.T[..., None], rays.shape)
    pixel, last_row = grid.pixel[:, None, None], poses.rows - 1
    result = np.empty(rays.shape[1:], SHEET)
    growth = 0 * steps if poses.is_parallel else steps
    squares = [np.sum(a * b, axis=0) for a, b in ((rays, rays), (2 * rays, growth), (growth,) * 2)]

    points = (points - np.array([grid.coordinates(k)[0] for k in range(3)])[:, None, None]) / pixel
    rays, steps = rays / pixel, steps / pixel
    normal = np.cross(rays, steps, axis=0)
    along_y = np.abs(normal[0]) >= np.abs(normal[1])
    # From here on, y is the axis of the steps, and x the one across.
    (px, py), (_, dy), (_, vy), (nx, ny) = (
        np.where(along_y, v[:2], v[1::-1]) for v in (points, rays, steps, normal)
    )
    planes, width = (np.where(along_y, *sizes) for sizes in (grid.shape[1::-1], grid.shape[:2]))
    pz, dz, vz = points[2], rays[2], steps[2]
    drift, lean = -ny / nx, -normal[2] / nx
    lean[np.abs(lean) < 1e-13] = 0
    start = px - py * drift - pz * lean
    if poses.is_parallel:
        heights = pz - py * dz / dy, dz / dy, 1.0, 0.0, 0.0, vz - vy * dz / dy, 0 * dy
    else:
        heights = pz, 0.0, -py / dy, 1 / dy, dz, vz, vy / dy
    shift, shift_step, scale, scale_step, low, rise, bend = heights

    spacing, end = rise - bend * low, 1 + last_row * bend
    edges = low, (low + last_row * rise) / end
    slope = np.maximum(*(np.abs(shift_step + scale_step * edge) for edge in edges))
    slope = slope * grid.pixel[2] / np.where(along_y, grid.pixel[1], grid.pixel[0])
    if not np.all((spacing > 0) & (np.abs(bend) * poses.rows < 0.9) & (slope < _MAX_SLOPE)):
        raise UnsupportedGeometryError(
            "some rays run nearly along z, which the compiled projector cannot follow; crop the "
            "detector's outer rows, and use cm for all lengths"
        )

    def height(step: Any, edge: Any) -> np.ndarray:
        return shift + step * shift_step + (scale + step * scale_step) * edge

    bottom = np.clip(np.minimum(*(height(s, edges[0]) for s in (0, planes))) - 1, 0, grid.shape[2])
    top = np.clip(np.maximum(*(height(s, edges[1]) for s in (0, planes))) + 1, 0, grid.shape[2])
    middle, spread = start + lean * (bottom + top) / 2, np.abs(lean) * (top - bottom) / 2
    enter, leave = _steps_where_positive(
        planes,
        (middle + spread + 1, drift),
        (width - middle + spread, -drift),
        (height(0, edges[1]) + 1, shift_step + scale_step * edges[1]),
        (grid.shape[2] - height(0, edges[0]), -shift_step - scale_step * edges[0]),
        (scale - 1e-9, scale_step),
    )
    spacings = spacing / np.maximum(end, 1) ** 2, spacing / np.minimum(end, 1) ** 2
    squares = [square / dy**2 for square in squares]
    values = (
        start,
        drift,
        lean,
        *heights,
        edges[1],
        *spacings,
        middle,
        *squares,
        along_y,
        enter,
        leave,
    )
    for name, value in zip(SHEET.names or (), values, strict=True):
        result[name] = value
    return result.ravel()


def _steps_where_positive(planes: np.ndarray, *lines: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The range of steps ``s`` below ``planes`` in which each ``value + s * slope`` is positive."""
    enter, leave = np.zeros(planes.shape), planes.astype(float)
    for value, slope in lines:
        root = -value / np.copysign(np.maximum(np.abs(slope), 1e-30), slope)
        falls = np.signbit(slope)
        enter = np.where(falls, enter, np.maximum(enter, np.floor(root) + 1))
        leave = np.where(falls, np.minimum(leave, np.ceil(root)), leave)
    return np.minimum(enter, planes), np.maximum(leave, 0)
