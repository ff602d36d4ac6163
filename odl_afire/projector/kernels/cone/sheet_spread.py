"""The exact transpose of `sheet_sums`.

Vector code cannot scatter, so each voxel looks up the rows that pass within one voxel of it. For
that the rows are dealt, like cards, into *phases* whose rows are over a voxel apart. Then at most
two of each phase reach a voxel, and one register holds all those just below a block of voxels.
"""

from typing import Any

import numpy as np

from ..shuffles import SLACK, add_parts, load_parts, neighbours, prefetch, repeat, store_parts
from ..vectors import Lanes, as_in, clip, floor, helper, kernel, load, positive_part, store
from .sheet_tiles import (
    BAND,
    Work,
    extent,
    fetch_ahead,
    hat,
    in_strips,
    locate,
    runs_of,
    unscaled_height,
)

#: The rows above the voxels have a register of their own, which leaves a lane more for the others.
_SLACK = SLACK - 1
#: The lines of ``work.places``: 1 / scale, lane 0's height, and where the first register starts.
_SHRINK, _BOTTOM, _ORIGIN = range(3)


@kernel
def back_project(
    start: int,
    stop: int,
    crossing: np.ndarray,
    sheets: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
    work: Work,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """Add the ``crossing`` sheets' values to the bands ``start:stop``, which are this thread's.

    ``work.vectors`` holds, for each run, a block's places among the rows, and then its sums.
    """
    size, rows, lane = len(lanes), values.shape[2] - len(lanes), load(work.lane_numbers, 0, lanes)
    for band in range(start * BAND, stop * BAND, BAND):
        for turn in range(in_strips(crossing, band, work.order)):
            k = work.order[0, turn]
            sheet = sheets[k]
            fetch_ahead(sheets, values, work.order[0, turn + 1])
            enter, steps, low, high, spacings = extent(sheet, band, table.shape[2], size)
            phases = int(min(np.ceil((size - 1) / (size - _SLACK) / spacings[0]), rows))
            per_phase = _deal(sheet, values, k, phases, work.source, lane, lanes, parts)

            ends = unscaled_height(sheet, -0.5), unscaled_height(sheet, rows - 0.5)
            ruler = (*ends, sheet.low, sheet.rise * phases, sheet.bend * phases)
            runs, scales, shifts = runs_of(sheet, enter, steps)
            shrinks, apart = as_in(table, 1 / scales), 1 / phases
            store(work.scales, 0, scales)
            store(work.places, _SHRINK * BAND, shrinks)
            for block in range(low, high):
                count, column = locate(sheet, enter, block, low, table.shape, work)
                # The registers start at the `phases` rows below lane 0. The lowest is card `first`.
                bottoms = as_in(table, block * size - shifts)
                first = clip(floor(_place(bottoms * shrinks, ruler) * phases) + 1, 0, rows)
                entry = floor((first + 0.5) * apart)
                store(work.starts, 0, (first - entry * phases) * per_phase + entry)
                store(work.places, _BOTTOM * BAND, bottoms)
                store(work.places, _ORIGIN * BAND, first * apart - 1)
                for run in range(runs):
                    level = (lane + work.places[_BOTTOM, run]) * work.places[_SHRINK, run]
                    position = _place(level, ruler) - work.places[_ORIGIN, run]
                    store(work.vectors, run * size * (len(parts) + 1), position)
                for step in range(steps):
                    at = work.columns[step] + block * size * len(parts)
                    for part in range(len(parts)):
                        prefetch(table, at + part * size)
                        prefetch(table, at + column + part * size)
                _look_up(runs, phases, per_phase, work, lane, lanes, parts)
                _share_out(sheet, steps, block, count, column, table, work, lane, lanes, parts)


@helper
def _place(level: Any, ruler: tuple) -> Any:
    """The inverse of `unscaled_height`, within the detector, and in entries of a phase."""
    lowest, highest, low, rise, bend = ruler
    level = clip(level, lowest, highest)
    return (level - low) / (rise - level * bend)


@helper
def _deal(
    sheet: Any,
    values: np.ndarray,
    k: int,
    phases: int,
    dealt: np.ndarray,
    lane: Any,
    lanes: Lanes,
    parts: Lanes,
) -> int:
    """Lay out the rows' unscaled heights and then their values, and return a phase's length.

    Each phase gets a zero first and last, so row ``r`` is card ``r + phases``.
    """
    rows, apart = values.shape[2] - len(lanes), values.shape[1] * values.shape[2]
    per_phase, group = int((rows - 1) / phases) + 3, int((len(lanes) - 1) / phases) + 1
    stride = dealt.shape[1]
    for phase in range(phases):
        first = phase * per_phase
        for entry in range(0, per_phase, len(lanes)):
            row = clip((lane + (entry - 1)) * phases + phase, 0, rows - 1)
            store(dealt, first + entry, unscaled_height(sheet, row))
        to, at = stride + first + 1, phase
        while at < rows:
            found = neighbours(values, k * values.shape[2] + at, apart, lane * phases, parts)[0]
            store_parts(dealt, to, stride, found, parts)
            to, at = to + group, at + group * phases
        last = first + int((rows - 1 - phase) / phases) + 2
        for part in range(len(parts)):
            dealt[part + 1, np.uint64(first)] = dealt[part + 1, np.uint64(last)] = 0
    return per_phase


@helper
def _look_up(
    runs: int, phases: int, per_phase: int, work: Work, lane: Any, lanes: Lanes, parts: Lanes
) -> None:
    """In each run, sum the rows of each phase that pass just below and just above each voxel."""
    size, dealt, end = len(lanes), work.source, phases * per_phase
    for run in range(runs):
        at, to = np.int64(work.starts[0, run]), run * size * (len(parts) + 1)
        position, height = load(work.vectors, to, lanes), lane + work.places[_BOTTOM, run]
        scale, total = work.scales[run], repeat(lane * 0, parts)
        for _ in range(phases):
            level, below = _cards(dealt, at, position, parts)
            total += below * repeat(positive_part(level * scale + (1 - height)), parts)
            level, above = _cards(dealt, at + 1, position, parts)
            total += above * repeat(positive_part((1 + height) - level * scale), parts)
            # The next row is in the next phase, or one entry on in the first.
            at, position = at + per_phase, position - 1 / phases
            at = at - (end - 1) if at >= end else at
        store_parts(work.vectors, to + size, size, total, parts)


@helper
def _cards(dealt: np.ndarray, at: int, position: Any, parts: Lanes) -> tuple:
    """The unscaled heights and the values of the entries ``at + floor(position)``."""
    stride = dealt.shape[1]
    levels = neighbours(dealt, at, 0, position, (0,))[0]
    return levels, neighbours(dealt, at + stride, stride, position, parts)[0]


@helper
def _share_out(
    sheet: Any,
    steps: int,
    block: int,
    count: int,
    column: int,
    table: np.ndarray,
    work: Work,
    lane: Any,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """In each step, share a block's sums among the voxel columns beside the sheet."""
    size, lean, run = len(lanes), sheet.lean, sheet.run
    sums, last = size, run - 1
    for step in range(steps):
        at, across = work.columns[step] + block * size * len(parts), work.across[step]
        total = load_parts(work.vectors, sums, size, lanes, parts)
        if lean == 0:
            add_parts(table, at, size, total - total * across, lanes, parts)
            add_parts(table, at + column, size, total * across, lanes, parts)
        else:
            distance = lane * lean + across
            for _ in range(count):
                add_parts(table, at, size, total * repeat(hat(distance), parts), lanes, parts)
                at, distance = at + column, distance - 1
        if step == last:
            sums, last = sums + size * (len(parts) + 1), last + run
