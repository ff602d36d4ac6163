"""The exact transpose of `sheet_sums`.

Vector code cannot scatter, so each voxel looks up the rows that pass within one voxel of it. For
that the rows are dealt, like cards, into *phases* whose rows are over a voxel apart. Then at most
two of each phase reach a voxel, and one register holds all those that a block of voxels needs.
"""

from typing import Any

import numpy as np

from ..shuffles import SLACK, add_parts, load_parts, neighbours, prefetch, repeat, store_parts
from ..vectors import Lanes, clip, floor, helper, kernel, load, maximum, store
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
    per_run, zero = size * (len(parts) + 1), repeat(lane * 0, parts)
    for band in range(start * BAND, stop * BAND, BAND):
        for turn in range(in_strips(crossing, band, work.order)):
            k = work.order[0, turn]
            sheet = sheets[k]
            fetch_ahead(sheets, values, work.order[0, turn + 1])
            enter, steps, low, high, spacings = extent(sheet, band, rows, table.shape[2], size)
            phases = int(min(np.ceil((size - 1) / (size - SLACK) / spacings[0]), rows))
            per_phase = _deal(sheet, values, k, phases, work.source, lane, lanes, parts)

            lowest, highest = unscaled_height(sheet, -0.5), unscaled_height(sheet, rows - 0.5)
            rise, bend, base = sheet.rise * phases, sheet.bend * phases, sheet.low
            runs, scales, shifts = runs_of(sheet, enter, steps)
            shrinks = 1 / scales
            store(work.scales, 0, scales)
            store(work.places, 0, shrinks)
            for block in range(low, high):
                count, column = locate(sheet, enter, block, table.shape, work.columns, work.across)
                bottoms = block * size - shifts
                store(work.places, BAND, bottoms)
                levels = clip(bottoms * shrinks, lowest, highest)
                positions = (levels - base) / (rise - levels * bend)
                for phase in range(phases):
                    first = floor(positions + (1 - phase / phases))
                    store(work.starts, phase * BAND, first + phase * per_phase)
                    store(work.places, (2 + phase) * BAND, first - (1 - phase / phases))
                for run in range(runs):
                    height = lane + work.places[1, run]
                    level = clip(height * work.places[0, run], lowest, highest)
                    store(work.vectors, run * per_run, (level - base) / (rise - level * bend))
                    store_parts(work.vectors, run * per_run + size, size, zero, parts)
                for step in range(steps):
                    for part in range(len(parts)):
                        prefetch(table, work.columns[step] + part * size)
                        prefetch(table, work.columns[step] + column + part * size)
                for phase in range(phases):
                    _look_up(phase, runs, work, lane, lanes, parts)
                _share_out(sheet, steps, count, column, table, work, lane, lanes, parts)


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
    """Lay out the rows' unscaled heights and then their values, with a zero around each phase."""
    rows, stride = values.shape[2] - len(lanes), dealt.shape[1]
    per_phase, group = int((rows - 1) / phases) + 3, int((len(lanes) - SLACK) / phases) + 1
    low, rise, bend = sheet.low, sheet.rise, sheet.bend
    for phase in range(phases):
        entry, wanted = 0, (lane - 1) * phases + phase
        while entry < per_phase:
            row, first = (
                clip(wanted, 0, rows - 1),
                min(max((entry - 1) * phases + phase, 0), rows - 1),
            )
            at, to = k * values.shape[2] + first, phase * per_phase + entry
            found = neighbours(values, at, values.shape[1] * values.shape[2], row - first, parts)[0]
            store(dealt, to, (row * rise + low) / (row * bend + 1))
            store_parts(dealt, to + stride, stride, found * repeat(hat(wanted - row), parts), parts)
            entry, wanted = entry + group, wanted + group * phases
    return per_phase


@helper
def _look_up(phase: int, runs: int, work: Work, lane: Any, lanes: Lanes, parts: Lanes) -> None:
    """In each run, add to a block's sums the rows of one phase just below and above each voxel."""
    size, stride = len(lanes), work.source.shape[1]
    for run in range(runs):
        at, to = work.starts[phase, run], run * size * (len(parts) + 1)
        position = load(work.vectors, to, lanes) - work.places[np.uint64(2 + phase), run]
        under, over, _ = neighbours(work.source, at, 0, position, (0,))
        below, above, _ = neighbours(work.source, at + stride, stride, position, parts)
        bottom, scale = work.places[1, run], work.scales[run]
        total = load_parts(work.vectors, to + size, size, lanes, parts)
        total += below * repeat(maximum(under * scale + ((1 - lane) - bottom), 0), parts)
        total += above * repeat(maximum(((1 + lane) + bottom) - over * scale, 0), parts)
        store_parts(work.vectors, to + size, size, total, parts)


@helper
def _share_out(
    sheet: Any,
    steps: int,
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
        at, total = work.columns[step], load_parts(work.vectors, sums, size, lanes, parts)
        if lean == 0:
            right = total * work.across[step]
            add_parts(table, at, size, total - right, lanes, parts)
            add_parts(table, at + column, size, right, lanes, parts)
        else:
            distance = lane * lean + work.across[step]
            for _ in range(count):
                add_parts(table, at, size, total * repeat(hat(distance), parts), lanes, parts)
                at, distance = at + column, distance - 1
        if step == last:
            sums, last = sums + size * (len(parts) + 1), last + run
