"""What the two 3D kernels share: cutting sheets into tiles, and finding their voxels.

The table is (x, y, blocks of z, materials, lanes), with a border of zeros in x and y. A tile is a
band of its planes and a strip across them. It stays in the second-level cache while all the views
pass through. See `sheets` for the names of a sheet's numbers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...threads import scratch
from ..shuffles import prefetch
from ..vectors import clip, floor, helper, kernel, lanes, load, minimum, positive_part, store

BAND = 16
_STRIP = 16
_STEPS = lanes(BAND)
_STEP_NUMBERS = np.arange(float(BAND))


class Work(NamedTuple):
    """One thread's working memory. What has a line for each step of a band is (lines, BAND).

    A kernel first finds all of a tile's addresses, vectorised over the steps. That leaves its
    inner loops with nothing to wait for.
    """

    lane_numbers: np.ndarray
    order: np.ndarray
    #: In each run: the factor on the rows' unscaled heights.
    scales: np.ndarray
    #: In each step: where a block's first voxel column starts, and lane 0's place from that.
    columns: np.ndarray
    across: np.ndarray
    #: For each line and run: where a look-up's register starts, and lane 0's place in it.
    starts: np.ndarray
    places: np.ndarray
    #: What the look-ups read, and a few vectors for each run.
    source: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, sheets: int, rows: int, source: tuple[int, ...]) -> "Work":
        """Make room for a table, with a ``source`` of zeros of some shape."""
        (materials, size), real = table.shape[3:], table.dtype
        arrays = {
            "order": ((2, sheets + 1), np.int32),
            "scales": ((BAND,), real),
            "columns": ((BAND,), np.int64),
            "across": ((BAND,), real),
            "starts": ((rows, BAND), np.int32),
            "places": ((rows + 2, BAND), real),
            "source": (source, real),
            "vectors": ((BAND, materials + 1, size), real),
        }
        made = {name: scratch(f"sheet_{name}", *kind) for name, kind in arrays.items()}  # type: ignore[arg-type]
        made["source"].fill(0)
        return cls(np.arange(size, dtype=real), **made)


def crossings(sheets: np.ndarray, along: int) -> np.ndarray:
    """The little that `in_strips` needs of the sheets that step along an axis, in one place."""
    numbers = np.flatnonzero(sheets["along"] == along)
    fields = [sheets[name][numbers] for name in ("enter", "leave", "middle", "drift")]
    return np.array([numbers, *fields])


@helper
def in_strips(crossing: np.ndarray, band: int, order: np.ndarray) -> int:
    """List the sheets that cross a band in ``order[0]``, strip by strip, and return how many."""
    strips, count = 0, 0
    for k in range(crossing.shape[1]):
        meets = max(crossing[1, k], band) < min(crossing[2, k], band + BAND)
        across = max(crossing[3, k] + (band + BAND / 2) * crossing[4, k], 0.0)
        order[1, k] = np.int32(across * (1 / _STRIP)) if meets else -1
        strips = max(strips, order[1, k] + 1)
    for strip in range(strips):
        for k in range(crossing.shape[1]):
            # Writing in any case avoids a branch that cannot be predicted.
            order[0, np.uint64(count)] = k
            count += order[1, k] == strip
    for turn in range(count):
        order[0, turn] = crossing[0, order[0, turn]]
    order[0, count] = 0
    return count


@helper
def fetch_ahead(sheets: np.ndarray, rays: np.ndarray, k: int) -> None:
    """Ask for a sheet and its rays, which would otherwise be waited for."""
    prefetch(sheets, k)
    prefetch(sheets, k + 1)
    for material in range(len(rays)):
        for row in range(0, rays.shape[2], 16):
            prefetch(rays, (material * rays.shape[1] + k) * rays.shape[2] + row)


@helper
def unscaled_height(sheet: Any, row: Any) -> Any:
    """The part of a ray's height that depends on its row, for one row or a vector of them."""
    return (row * sheet.rise + sheet.low) / (row * sheet.bend + 1)


@helper
def extent(sheet: Any, band: int, blocks: int, size: int) -> tuple:
    """A sheet's steps in a band, its blocks there, and its rows' least and greatest spacing."""
    enter, last = max(sheet.enter, band), min(sheet.leave, band + BAND) - 1
    near, far = sheet.scale + enter * sheet.scale_step, sheet.scale + last * sheet.scale_step
    first, final = sheet.shift + enter * sheet.shift_step, sheet.shift + last * sheet.shift_step
    bottom = min(first + near * sheet.low, final + far * sheet.low)
    top = max(first + near * sheet.high, final + far * sheet.high)
    low, high = int(max(bottom - 0.01, 0.0) / size), min(int((top + 1.01) / size) + 1, blocks)
    spacings = min(near, far) * sheet.finest, max(near, far) * sheet.coarsest
    return enter, last + 1 - enter, low, high, spacings


@helper
def band_steps(enter: int) -> Any:
    """The numbers of a band's worth of steps, as a vector of doubles."""
    return load(_STEP_NUMBERS, 0, _STEPS) + enter


@helper
def runs_of(sheet: Any, enter: int, steps: int) -> tuple[int, Any, Any]:
    """How many runs some steps make, and the scale and the shift at the middle of each."""
    firsts = band_steps(0) * sheet.run
    middles = (firsts + minimum(firsts + (sheet.run - 1), steps - 1)) * 0.5 + enter
    scales, shifts = (
        middles * sheet.scale_step + sheet.scale,
        middles * sheet.shift_step + sheet.shift,
    )
    return int((steps - 1) / sheet.run) + 1, scales, shifts


@helper
def locate(sheet: Any, enter: int, block: int, low: int, shape: tuple, work: Work) -> tuple:
    """For each step, find the first voxel column that a block touches, and lane 0's place from it.

    Call it for each block in turn, from ``low`` up. Returns how many columns the block touches,
    and their stride.
    """
    tall = shape[2] * shape[3] * shape[4]
    width, plane, column = shape[1], shape[1] * tall, tall
    if sheet.along:
        width, plane, column = shape[0], column, plane
    spread = sheet.lean * (shape[4] - 1)
    count = min(math.ceil(abs(spread)) + 2, width)
    if block == low or sheet.lean != 0:  # The blocks of an upright sheet share their columns.
        steps = band_steps(enter)
        across = steps * sheet.drift + (sheet.start + block * shape[4] * sheet.lean + 1)
        first = floor(clip(across + min(spread, 0.0), 0, width - count))
        store(work.columns, 0, first * column + steps * plane + plane)
        store(work.across, 0, across - first)
    return count, column


@helper
def hat(distance: Any) -> Any:
    """The weight of linear interpolation."""
    return positive_part(minimum(1 + distance, 1 - distance))


@kernel
def times_step_lengths(
    start: int, stop: int, sheets: np.ndarray, rows: int, given: np.ndarray, out: np.ndarray
) -> None:
    """Multiply each ray by the length of its steps. Both arrays have one row for each sheet."""
    real = out.dtype.type
    for k in range(start, stop):
        sheet = sheets[k]
        a, b, c = real(sheet.square), real(sheet.square_1), real(sheet.square_2)
        bend = real(sheet.bend)
        for row in range(rows):
            r = real(np.int32(row))
            out[k, row] = given[k, row] * np.sqrt(a + r * (b + r * c)) / (real(1) + r * bend)
