"""Joseph's projector in 3D, one sheet of rays at a time.

In each step, a sheet blends neighbouring columns of voxels into one profile along z. It then
interpolates that profile at the heights of its rows. The steps of a *run* add to one profile: a run
is a single step, unless the rays are level or may take shortcuts.
"""

from typing import Any

import numpy as np

from ..shuffles import SLACK, add_parts, load_parts, neighbours, repeat, store_parts
from ..vectors import Lanes, clip, floor, helper, kernel, load, minimum, store
from .sheet_tiles import (
    BAND,
    Work,
    band_steps,
    extent,
    fetch_ahead,
    hat,
    in_strips,
    locate,
    runs_of,
    unscaled_height,
)


@kernel
def project(
    crossing: np.ndarray,
    along: int,
    sheets: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    work: Work,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """Add the table along the ``crossing`` sheets to ``sums``: (materials, sheets, rows + lanes).

    ``work.source`` holds the profiles: (BAND, materials, z), with a block of zeros at either end.
    """
    size, rows, lane = len(lanes), sums.shape[2] - len(lanes), load(work.lane_numbers, 0, lanes)
    profiles, stride = work.source, work.source.shape[2]
    for band in range(0, table.shape[along] - 2, BAND):
        for turn in range(in_strips(crossing, band, work.order)):
            k = work.order[0, turn]
            sheet = sheets[k]
            fetch_ahead(sheets, sums, work.order[0, turn + 1])
            enter, steps, low, high, spacings = extent(sheet, band, table.shape[2], size)

            # As many rows go in a vector as can share one register of the profile.
            group = min(int((size - SLACK) / spacings[1]) + 1, size)
            groups = np.uint64(np.ceil(rows / group))
            runs, scales, shifts = runs_of(sheet, enter, steps)
            store(work.scales, 0, scales)
            for line in range(groups):
                heights = scales * unscaled_height(sheet, float(line) * group) + shifts + size
                first = floor(clip(heights, 0, stride - size))
                store(work.starts, line * BAND, first + band_steps(0) * (len(parts) * stride))
                store(work.places, line * BAND, heights - first)

            for block in range(low, high):
                count, column = locate(sheet, enter, block, low, table.shape, work)
                _blend(sheet, steps, block, count, column, table, work, lane, lanes, parts)

            used = repeat(clip(group - lane, 0, 1), parts)
            for line in range(groups):
                row = np.int64(line) * group
                rises = unscaled_height(sheet, minimum(lane, rows - row - 1) + row)
                rises -= unscaled_height(sheet, float(row))
                total = used * 0
                for run in range(runs):
                    position = rises * work.scales[run] + work.places[line, run]
                    at = work.starts[line, run]
                    below, above, share = neighbours(profiles, at, stride, position, parts)
                    total += below + (above - below) * share
                at, apart = k * sums.shape[2] + row, sums.shape[1] * sums.shape[2]
                add_parts(sums, at, apart, total * used, lanes, parts)


@helper
def _blend(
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
    """Fill in one block of each run's profile."""
    size, stride = len(lanes), work.source.shape[2]
    lean, run, to, zero = sheet.lean, sheet.run, (block + 1) * size, repeat(lane * 0, parts)
    blend, last = zero, min(run, steps) - 1
    for step in range(steps):
        at, across = work.columns[step] + block * size * len(parts), work.across[step]
        if lean == 0:
            left = load_parts(table, at, size, lanes, parts)
            blend += left + (load_parts(table, at + column, size, lanes, parts) - left) * across
        else:
            distance = lane * lean + across
            for side in range(count):
                voxels = load_parts(table, at + side * column, size, lanes, parts)
                blend += voxels * repeat(hat(distance), parts)
                distance -= 1
        if step == last:
            store_parts(work.source, to, stride, blend, parts)
            blend, to, last = zero, to + len(parts) * stride, min(last + run, steps - 1)
