"""Joseph's projector in 3D, and its exact transpose, one sheet of rays at a time.

In each step a sheet first blends neighbouring columns of voxels into one profile along z, and then
interpolates that profile at the heights of its rows. See `sheets` for the names. The transpose
gathers too: each voxel looks up the rows that pass within one voxel of it.

The table is (x, y, blocks of z, materials, lanes), with a border of zeros in x and y. The work is
cut into tiles of a band of planes and a strip across them, which stay in the second-level cache
while all the views pass through.
"""

import math
from typing import Any

import numpy as np

from .shuffles import SLACK, load_parts, neighbours, repeat, store_parts
from .vectors import Lanes, clip, floor, inlined, kernel, load, maximum, minimum

BAND = 16
_STRIP = 16


@kernel
def project(
    start: int,
    stop: int,
    sheets: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    numbers: np.ndarray,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """Sum the table along the sheets ``start:stop``, into (sheets, materials, rows + lanes)."""
    strips = np.empty(stop - start, np.int32)
    profiles = np.zeros((BAND, len(parts), (table.shape[2] + 3) * len(lanes)), table.dtype)
    for along in range(2):
        for band in range(0, table.shape[along] - 2, BAND):
            for strip in range(_sort(sheets[start:stop], along, band, strips)):
                for k in range(start, stop):
                    if strips[k - start] == strip:
                        _project_band(
                            sheets[k], band, table, profiles, sums[k], numbers, lanes, parts
                        )


@kernel
def back_project(
    start: int,
    stop: int,
    along: int,
    sheets: np.ndarray,
    table: np.ndarray,
    phases: np.ndarray,
    dealt: np.ndarray,
    rows: int,
    numbers: np.ndarray,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """Add the sheets that step ``along`` an axis to its bands ``start:stop``."""
    strips = np.empty(len(sheets), np.int32)
    for band in range(start * BAND, stop * BAND, BAND):
        for strip in range(_sort(sheets, along, band, strips)):
            for k in range(len(sheets)):
                if strips[k] == strip:
                    _spread_band(
                        sheets[k], band, table, phases[k], dealt[k], rows, numbers, lanes, parts
                    )


@kernel
def _sort(sheets: np.ndarray, along: int, band: int, strips: np.ndarray) -> int:
    """Note the strip in which each sheet crosses a band, or -1. Returns the number of strips."""
    count = 0
    for k in range(len(sheets)):
        sheet, strips[k] = sheets[k], -1
        if sheet.along == along and max(sheet.enter, band) < min(sheet.leave, band + BAND):
            strips[k] = max(sheet.middle + (band + BAND / 2) * sheet.drift, 0.0) / _STRIP
            count = max(count, strips[k] + 1)
    return count


@inlined
def _unscaled(sheet: Any, row: Any) -> Any:
    return (row * sheet.rise + sheet.low) / (row * sheet.bend + 1)


@inlined
def _height(sheet: Any, step: int, row: int) -> float:
    scale = sheet.scale + step * sheet.scale_step
    return sheet.shift + step * sheet.shift_step + scale * _unscaled(sheet, row)


@inlined
def _tile(sheet: Any, band: int, rows: int, shape: tuple) -> tuple:
    """The steps and blocks of a sheet in a band, and the table's width and strides for it."""
    enter, leave = max(sheet.enter, band), min(sheet.leave, band + BAND)
    bottom = min(_height(sheet, enter, 0), _height(sheet, leave - 1, 0))
    top = max(_height(sheet, enter, rows - 1), _height(sheet, leave - 1, rows - 1))
    blocks = int(max(bottom, 0.0)) // shape[4], min(int(top + 1) // shape[4] + 1, shape[2])
    column = shape[2] * shape[3] * shape[4]
    if sheet.along:
        return (enter, leave), blocks, shape[0], column, shape[1] * column
    return (enter, leave), blocks, shape[1], shape[1] * column, column


@inlined
def _leaning(sheet: Any, step: int, z: int, lanes: int, width: int) -> tuple[int, int, float]:
    """The first voxel column that a block touches, their number, and lane 0's place among them."""
    across = sheet.start + step * sheet.drift + z * sheet.lean + 1
    spread = sheet.lean * (lanes - 1)
    count = min(math.ceil(abs(spread)) + 2, width)
    first = min(int(max(across + min(spread, 0.0), 0.0)), width - count)
    return first, count, across - first


@inlined
def _upright(sheet: Any, step: int, width: int) -> tuple[int, float]:
    """The voxel column on the left of a sheet that does not lean, and the share of the next."""
    across = max(sheet.start + step * sheet.drift + 1, 0.0)
    first = min(int(across), width - 2)
    return first, across - first


@inlined
def _hat(distance: Any) -> Any:
    return maximum(minimum(1 + distance, 1 - distance), 0)


@kernel
def _project_band(
    sheet: Any,
    band: int,
    table: np.ndarray,
    profiles: np.ndarray,
    sums: np.ndarray,
    numbers: np.ndarray,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    size, wide, stride = len(lanes), len(lanes) * len(parts), profiles.shape[2]
    rows, lane = sums.shape[1] - size, load(numbers, 0, lanes)
    (enter, leave), (low, high), width, plane, column = _tile(sheet, band, rows, table.shape)
    zero = repeat(lane * 0, parts)

    # A profile has a block of zeros at either end.
    for step in range(enter, leave):
        to, base = (step - enter) * len(parts) * stride + size, (step + 1) * plane
        if sheet.lean == 0:
            first, share = _upright(sheet, step, width)
            for block in range(low, high):
                at = base + first * column + block * wide
                left = load_parts(table, at, size, lanes, parts)
                right = load_parts(table, at + column, size, lanes, parts)
                blend = left + (right - left) * share
                store_parts(profiles, to + (block - low) * size, stride, blend, parts)
        else:
            for block in range(low, high):
                first, count, place = _leaning(sheet, step, block * size, size, width)
                at, across, blend = (
                    base + first * column + block * wide,
                    lane * sheet.lean + place,
                    zero,
                )
                for _ in range(count):
                    blend += load_parts(table, at, size, lanes, parts) * repeat(_hat(across), parts)
                    at, across = at + column, across - 1
                store_parts(profiles, to + (block - low) * size, stride, blend, parts)
        store_parts(profiles, to + (high - low) * size, stride, zero, parts)

    # As many rows go in a vector as can share one register of the profile.
    group = min(int((size - SLACK) / sheet.coarsest) + 1, size)
    used = repeat(clip(group - lane, 0, 1), parts)
    shift = sheet.shift + enter * sheet.shift_step - (low - 1) * size
    scale, end = sheet.scale + enter * sheet.scale_step, (high - low + 1) * size
    for row in range(0, rows, group):
        unscaled = _unscaled(sheet, minimum(lane, min(group, rows - row) - 1) + row)
        height, climb = unscaled * scale + shift, unscaled * sheet.scale_step + sheet.shift_step
        total, steps = zero, lane * 0
        for step in range(leave - enter):
            position = clip(climb * steps + height, 0, end)
            below, above = neighbours(profiles, step * len(parts) * stride, stride, position, parts)
            total += below + (above - below) * repeat(position - floor(position), parts)
            steps += 1
        total = load_parts(sums, row, rows + size, lanes, parts) + total * used
        store_parts(sums, row, rows + size, total, parts)


@kernel
def _spread_band(
    sheet: Any,
    band: int,
    table: np.ndarray,
    phases: int,
    dealt: np.ndarray,
    rows: int,
    numbers: np.ndarray,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    size, wide, stride = len(lanes), len(lanes) * len(parts), dealt.shape[1]
    (enter, leave), (low, high), width, plane, column = _tile(sheet, band, rows, table.shape)
    lane, per_phase = load(numbers, 0, lanes), (rows - 1) // phases + 3
    zero = repeat(lane * 0, parts)
    lowest, highest = _unscaled(sheet, -0.5), _unscaled(sheet, rows - 0.5)
    for step in range(enter, leave):
        scale, shift = sheet.scale + step * sheet.scale_step, sheet.shift + step * sheet.shift_step
        upright, share = _upright(sheet, step, width)
        for block in range(low, high):
            height = lane + (block * size - shift)
            unscaled = clip(height * (1 / scale), lowest, highest)
            position = (unscaled - sheet.low) / (
                sheet.rise * phases - unscaled * (sheet.bend * phases)
            ) + 1
            total = zero
            for phase in range(phases):
                at = phase * per_phase
                under, over = neighbours(dealt, at, 0, position, (0,))
                below, above = neighbours(dealt, at + stride, stride, position, parts)
                total += below * repeat(maximum(under * scale + (1 - height), 0), parts)
                total += above * repeat(maximum((1 + height) - over * scale, 0), parts)
                position -= 1 / phases

            at = (step + 1) * plane + block * wide
            if sheet.lean == 0:
                at, right = at + upright * column, total * share
                _add(table, at, total - right, lanes, parts)
                _add(table, at + column, right, lanes, parts)
            else:
                first, count, place = _leaning(sheet, step, block * size, size, width)
                at, across = at + first * column, lane * sheet.lean + place
                for _ in range(count):
                    _add(table, at, total * repeat(_hat(across), parts), lanes, parts)
                    at, across = at + column, across - 1


@inlined
def _add(table: np.ndarray, at: int, values: Any, lanes: Lanes, parts: Lanes) -> None:
    total = load_parts(table, at, len(lanes), lanes, parts) + values
    store_parts(table, at, len(lanes), total, parts)
