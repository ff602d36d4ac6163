"""Moving the rows of sinograms to and from the forms in which the 3D kernels use them."""

from typing import Any

import numpy as np

from .shuffles import SLACK
from .vectors import kernel


def phase_counts(sheets: np.ndarray, rows: int, lanes: int) -> np.ndarray:
    """Into how many phases to deal each sheet's rows, like cards, for the transpose.

    The rows of one phase are over a voxel apart. So at most two of them reach any voxel, and one
    register holds those that a vector of voxels needs.
    """
    spacing = np.where(sheets["enter"] < sheets["leave"], sheets["finest"], np.inf)
    return np.clip(np.ceil((lanes - 1) / (lanes - SLACK) / spacing), 1, rows).astype(np.int64)


@kernel
def _step_lengths(sheet: Any, out: np.ndarray) -> None:
    real = out.dtype.type
    a, b, c = real(sheet.length[0]), real(sheet.length[1]), real(sheet.length[2])
    bend = real(sheet.bend)
    for row in range(len(out)):
        r = real(np.int32(row))
        out[row] = np.sqrt(a + r * (b + r * c)) / (real(1) + r * bend)


@kernel
def collect(start: int, stop: int, sheets: np.ndarray, sums: np.ndarray, out: tuple) -> None:
    """Turn the sums over steps into line integrals, (sheets, rows) for each material."""
    lengths = np.empty(out[0].shape[1], sums.dtype)
    for k in range(start, stop):
        _step_lengths(sheets[k], lengths)
        for material in range(len(out)):
            integrals, steps = out[material][k], sums[k, material]
            for row in range(len(lengths)):
                integrals[row] = steps[row] * lengths[row]


@kernel
def deal(
    start: int, stop: int, sheets: np.ndarray, phases: np.ndarray, values: tuple, dealt: np.ndarray
) -> None:
    """Lay out each sheet's rows phase by phase, with zeros around each phase.

    ``dealt[k, 0]`` gets their unscaled heights, and the rest their values times their step lengths.
    """
    rows, real = values[0].shape[1], dealt.dtype.type
    lengths, heights = np.empty(rows, dealt.dtype), np.empty(rows, dealt.dtype)
    for k in range(start, stop):
        sheet, count = sheets[k], np.uint64(phases[k])
        _step_lengths(sheet, lengths)
        low, rise, bend = real(sheet.low), real(sheet.rise), real(sheet.bend)
        for row in range(rows):
            r = real(np.int32(row))
            heights[row] = (low + r * rise) / (real(1) + r * bend)
        per_phase = (rows - 1) // phases[k] + 3
        for part in range(len(values) + 1):
            source, to = values[max(part - 1, 0)][k], dealt[k, part]
            for at in range(len(to)):
                to[at] = 0
            for phase in range(phases[k]):
                # Unsigned indices spare Numba's check for negative ones.
                at, each = np.uint64(phase * per_phase + 1), np.uint64(phase)
                while each < np.uint64(rows):
                    to[at] = source[each] * lengths[each] if part else heights[each]
                    at, each = at + np.uint64(1), each + count
