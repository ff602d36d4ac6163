"""The rays of one detector column lie in a plane: a sheet. This is how each cuts the grid.

Everything here is in voxels. A sheet steps through the grid's planes of constant x or y, whichever
it crosses more steeply. It meets plane ``s`` in a line, which at height ``z`` is at

    across = start + s * drift + z * lean,

and the ray of row ``r`` meets that line at the height

    z = (shift + s * shift_step) + (scale + s * scale_step) * (low + r * rise) / (1 + r * bend).

``lean`` and ``bend`` are zero for an upright detector.
"""

import math
from typing import Any

import numpy as np

from ...geometry.beam import Grid, UnsupportedGeometryError
from ...geometry.poses import Poses
from ..vectors import helper, kernel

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
    + [("run", np.int64)]  # How many steps in a row share one height.
)
#: Rays that climb faster than this, in cm per cm, would skip too much between planes.
_MAX_SLOPE = 4.0


#: The x, y and radius of the upright cylinder outside which voxels may be left out, and how many
#: slices from its true height a ray may be sampled.
Shortcuts = tuple[float, float, float, float]


def sheets(
    poses: Poses, grid: Grid, shortcuts: Shortcuts, columns: Any = slice(None)
) -> np.ndarray:
    """The sheet of each view and column, for rows that count upwards, as a flat array."""
    corner = grid.centre - grid.pixel * np.subtract(grid.shape, 1) / 2
    cells = (poses.cells(0, columns) - corner) / grid.pixel
    sources = (poses.sources - (0 if poses.is_parallel else corner)) / grid.pixel
    box = np.array([grid.shape, grid.pixel, np.subtract(shortcuts[:3], [*corner[:2], 0])])
    result = np.empty(cells.shape[:2], SHEET)
    views = cells, sources, poses.row_steps / grid.pixel
    if not _cut(
        *map(np.ascontiguousarray, views),
        poses.is_parallel,
        poses.rows,
        box,
        float(shortcuts[3]),
        result,
    ):
        raise UnsupportedGeometryError(
            "some rays run nearly along z, which the compiled projector cannot follow; crop the "
            "detector's outer rows, and use cm for all lengths"
        )
    return result.ravel()


@kernel
def _cut(
    cells: np.ndarray,
    sources: np.ndarray,
    row_steps: np.ndarray,
    is_parallel: bool,
    rows: int,
    box: np.ndarray,
    tolerance: float,
    out: np.ndarray,
) -> bool:
    """Fill in the sheets, unless one is too steep. ``box`` is the shape, pixel and cylinder."""
    for view in range(out.shape[0]):
        for column in range(out.shape[1]):
            sheet, cell, source = out[view, column], cells[view, column], sources[view]
            point, weight = (cell, 0.0) if is_parallel else (source, 1.0)
            ray = (
                weight * cell[0] - source[0],
                weight * cell[1] - source[1],
                weight * cell[2] - source[2],
            )
            step = row_steps[view, 0], row_steps[view, 1], row_steps[view, 2]
            normal = (
                ray[1] * step[2] - ray[2] * step[1],
                ray[2] * step[0] - ray[0] * step[2],
                ray[0] * step[1] - ray[1] * step[0],
            )
            # From here on, y is the axis of the steps, and x the one across.
            y = sheet.along = int(abs(normal[0]) >= abs(normal[1]))
            x, per_step = 1 - y, 1 / ray[y]
            sheet.drift, lean = -normal[y] / normal[x], -normal[2] / normal[x]
            sheet.lean = lean if abs(lean) > 1e-13 else 0.0
            sheet.start = point[x] - point[y] * sheet.drift - point[2] * sheet.lean
            if is_parallel:
                climb = ray[2] * per_step
                sheet.shift, sheet.shift_step = point[2] - point[y] * climb, climb
                sheet.scale, sheet.scale_step = 1.0, 0.0
                sheet.low, sheet.rise, sheet.bend = 0.0, step[2] - step[y] * climb, 0.0
            else:
                sheet.shift, sheet.shift_step = point[2], 0.0
                sheet.scale, sheet.scale_step = -point[y] * per_step, per_step
                sheet.low, sheet.rise, sheet.bend = ray[2], step[2], step[y] * per_step

            spacing, end = sheet.rise - sheet.bend * sheet.low, 1 + (rows - 1) * sheet.bend
            sheet.high = (sheet.low + (rows - 1) * sheet.rise) / end
            sheet.finest, sheet.coarsest = (
                spacing / max(end, 1.0) ** 2,
                spacing / min(end, 1.0) ** 2,
            )
            sheet.square = sheet.square_1 = sheet.square_2 = 0.0
            for k in range(3):
                length, growth = (
                    ray[k] * box[1, k] * per_step,
                    weight * step[k] * box[1, k] * per_step,
                )
                sheet.square += length**2
                sheet.square_1 += 2 * length * growth
                sheet.square_2 += growth**2

            slope = abs(sheet.shift_step) + abs(sheet.scale_step) * max(-sheet.low, sheet.high)
            is_level = slope * box[1, 2] < _MAX_SLOPE * box[1, y]
            if not (is_level and spacing > 0 and abs(sheet.bend) * rows < 0.9):
                return False
            sheet.run = int(min((2 * tolerance + 1e-12) / max(slope, 1e-30), 1000.0)) + 1
            _find_steps(sheet, box)
    return True


@helper
def _find_steps(sheet: Any, box: np.ndarray) -> None:
    """Find the steps in which a sheet is in the grid and the cylinder, and ahead of the source."""
    x, y = 1 - sheet.along, sheet.along
    width, planes, slices = box[0, x], box[0, y], box[0, 2]
    bottom, sinks = (
        sheet.shift + sheet.scale * sheet.low,
        sheet.shift_step + sheet.scale_step * sheet.low,
    )
    top, rises = (
        sheet.shift + sheet.scale * sheet.high,
        sheet.shift_step + sheet.scale_step * sheet.high,
    )
    lowest = min(max(bottom + min(sinks * planes, 0.0) - 1, 0.0), slices)
    highest = min(max(top + max(rises * planes, 0.0) + 1, 0.0), slices)
    sheet.middle = sheet.start + sheet.lean * (lowest + highest) / 2
    reach = 1 + abs(sheet.lean) * (highest - lowest) / 2

    enter, leave = 0.0, planes
    for value, slope in (  # Each value + s * slope must be positive.
        (sheet.middle + reach, sheet.drift),
        (width - 1 - sheet.middle + reach, -sheet.drift),
        (top + 1, rises),
        (slices - bottom, -sinks),
        (sheet.scale - 1e-9, sheet.scale_step),
    ):
        if slope > 0:
            enter = max(enter, np.floor(-value / slope) + 1)
        elif slope < 0:
            leave = min(leave, np.ceil(-value / slope))
        elif value <= 0:
            leave = 0.0

    # In cm from the cylinder's axis, the sheet is at (u + s du, v + s dv).
    u, du, v, dv = (
        sheet.middle * box[1, x] - box[2, x],
        sheet.drift * box[1, x],
        -box[2, y],
        box[1, y],
    )
    speed = du**2 + dv**2
    nearest, miss = -(u * du + v * dv) / speed, (u * dv - v * du) ** 2 / speed
    half = math.sqrt(max((box[2, 2] + reach * box[1, x]) ** 2 - miss, 0.0) / speed)
    sheet.enter = min(max(enter, np.ceil(nearest - half)), planes)
    sheet.leave = max(min(leave, np.floor(nearest + half) + 1), 0.0)
