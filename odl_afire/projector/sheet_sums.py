"""Joseph's projector in 3D, one sheet of rays at a time.

In each step, a sheet blends neighbouring columns of voxels into one profile along z. It then
interpolates that profile at the heights of its rows.
"""

from typing import Any

import numpy as np

from .sheet_tiles import (
    BAND,
    Work,
    band_steps,
    extent,
    fetch_ahead,
    hat,
    in_strips,
    locate,
    unscaled_height,
)
from .shuffles import SLACK, add_parts, load_parts, neighbours, repeat, store_parts
from .vectors import Lanes, clip, floor, helper, kernel, load, minimum, store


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
            enter, steps, low, high, spacings = extent(sheet, band, rows, table.shape[2], size)

            # As many rows go in a vector as can share one register of the profile.
            group = min(int((size - SLACK) / spacings[1]) + 1, size)
            groups = np.uint64(np.ceil(rows / group))
            scales = band_steps(enter) * sheet.scale_step + sheet.scale
            shifts = band_steps(enter) * sheet.shift_step + (sheet.shift + size)
            store(work.scales, 0, scales)
            for line in range(groups):
                heights = scales * unscaled_height(sheet, float(line) * group) + shifts
                first = floor(clip(heights, 0, stride - size))
                store(work.starts, line * BAND, first + band_steps(0) * (len(parts) * stride))
                store(work.places, line * BAND, heights - first)

            for block in range(low, high):
                _blend(sheet, enter, steps, block, table, work, lane, lanes, parts)

            used = repeat(clip(group - lane, 0, 1), parts)
            for line in range(groups):
                row = np.int64(line) * group
                rises = unscaled_height(sheet, minimum(lane, rows - row - 1) + row)
                rises -= unscaled_height(sheet, float(row))
                total = used * 0
                for step in range(steps):
                    at, position = (
                        work.starts[line, step],
                        rises * work.scales[step] + work.places[line, step],
                    )
                    below, above, share = neighbours(profiles, at, stride, position, parts)
                    total += below + (above - below) * share
                add_parts(
                    sums,
                    k * sums.shape[2] + row,
                    sums.shape[1] * sums.shape[2],
                    total * used,
                    lanes,
                    parts,
                )


@helper
def _blend(
    sheet: Any,
    enter: int,
    steps: int,
    block: int,
    table: np.ndarray,
    work: Work,
    lane: Any,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """Fill in one block of each step's profile."""
    size, stride = len(lanes), work.source.shape[2]
    count, column = locate(sheet, enter, block, table.shape, work.columns, work.across)
    lean = sheet.lean
    for step in range(steps):
        at = work.columns[step]
        blend = load_parts(table, at, size, lanes, parts)
        if lean == 0:
            blend += (load_parts(table, at + column, size, lanes, parts) - blend) * work.across[
                step
            ]
        else:
            across = lane * lean + work.across[step]
            blend *= repeat(hat(across), parts)
            for side in range(1, count):
                across -= 1
                voxels = load_parts(table, at + side * column, size, lanes, parts)
                blend += voxels * repeat(hat(across), parts)
        store_parts(
            work.source, (block + 1) * size + step * len(parts) * stride, stride, blend, parts
        )
