"""Where the ends of the detector see air, and what they read there."""

import numpy as np

from .noise import robust_deviation
from .sampling import some_lines, with_rows

#: No tube is this much weaker, in -ln(I/I₀), than when its flat field was taken.
_WEAKEST = 0.8
#: By how much the two halves of a patch of air may differ, through scatter and rings.
_TILT = 0.006


def air_readings(data: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, float]:
    """The data at each end of the detector as (views, 2, rows), NaN if not air, and their noise.

    Air is flat from column to column, ends at an object that stands well above it, and reads no
    more than the other end does. Only the ``views`` marked True count.
    """
    data = with_rows(data)
    half = int(np.clip(data.shape[1] // 64, 2, 12))
    ends = np.stack([data[:, : 2 * half], data[:, : -2 * half - 1 : -1]], 1, dtype=np.float32)
    outer, inner = ends[:, :, :half].mean(axis=2), ends[:, :, half:].mean(axis=2)
    level, tilt = (outer + inner) / 2, inner - outer
    # Each end's noise, from how its tilt changes between views.
    noise = robust_deviation(np.diff(tilt[views, :, :: -(-data.shape[2] // 8)], axis=0), (0, 2))
    noise = noise.min() / np.sqrt(2)
    allowed = _TILT + 0.02 * np.maximum(level, 0)
    peak = data[:, :: -(-data.shape[1] // 24), :: -(-data.shape[2] // 8)].max(axis=(1, 2))
    is_air = (np.abs(tilt) < allowed + 4 * noise) & views[:, None, None]
    is_air &= level < np.clip(peak / 2, 0.05, _WEAKEST)[:, None, None]
    is_air &= level < level[:, ::-1] + 3 * _TILT + 3 * noise
    for end in (0, 1):
        # Noise hides a gentle slope in one view, but not in all of them.
        found = is_air[:, end]
        if found.any() and tilt[:, end][found].mean() > allowed[:, end][found].mean():
            found[:] = False
    changes = np.diff(tilt, axis=0)[is_air[1:] & is_air[:-1]]
    jitter = robust_deviation(changes[:: 1 + len(changes) // 4000]) if len(changes) else 0.0
    return np.where(is_air, level, np.nan), float(jitter / np.sqrt(8))


def has_perfect_air(data: np.ndarray, views: np.ndarray) -> bool:
    """Whether air reads exactly zero, as only in a simulation with neither noise nor fault."""
    lines = some_lines(data, views)
    zero = np.abs(lines) < 1e-6
    # Noise that was clipped at zero leaves short runs of zeros, all over the air.
    runs = np.count_nonzero(zero[:, 1:] & ~zero[:, :-1])
    in_runs = runs < max(0.2 * zero.sum(), 1.2 * len(lines))
    return bool(zero.any(axis=1).mean() > 0.2 and in_runs and lines.min() > -1e-6)
