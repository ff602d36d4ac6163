"""Whether data can be -ln(I/I₀) at all, and whether they are cut off."""

import numpy as np

from .measurements import Measurements
from .noise import ray_noise
from .sampling import some_lines

#: No detector sees a transmission of exp(-30).
_LARGEST_ATTENUATION = 30


def implausible_data(measured: Measurements) -> list[str]:
    """Say if the data do not look like -ln(I/I₀)."""
    for q, (data, gaps) in enumerate(zip(measured.data, measured.gaps)):
        rows, scan = some_lines(data, gaps.views), measured.name(q)
        low, middle, high = np.percentile(rows, [1, 50, 99])
        ends, centre = np.median(rows[:, [0, -1]]), np.median(np.array_split(rows, 3, axis=1)[1])
        if middle > _LARGEST_ATTENUATION and ends > _LARGEST_ATTENUATION:
            return [f"{scan} looks like counts (median {middle:.3g}); pass -ln(counts / flat)"]
        if low < -0.1 and high < -0.25 * low:
            return [f"{scan} is negative in matter, so it has the wrong sign; pass -ln(I/I₀)"]
        if abs(ends - 1) < 0.05 and low >= -0.05 and centre < 0.9 and high < 1.2:
            return [f"{scan} looks like transmission, I/I₀, being 1 in air; pass -ln(I/I₀)"]
    return []


def clipped_end(measured: Measurements, scan: int) -> str | None:
    """The end of a noisy scan's range, "dark" or "bright", at which rays have exactly one value."""
    lines = some_lines(measured.data[scan], measured.gaps[scan].views)
    low, high = lines.min(), lines.max()
    between = (lines > low + 0.1 * (high - low)) & (lines < high)
    if not between.any() or ray_noise(lines, where=between) < 2e-4:
        return None
    # With few counts, equal values are chance.
    same = lines[:, 1:] == lines[:, :-1]
    # Two equal neighbours may be the middle of a round object, so it takes three.
    plateau = same[:, 1:] & same[:, :-1] & (lines[:, 2:] == high)
    if np.mean(plateau) > 0.01 and np.mean(same[between[:, 1:]]) < 0.01:
        return "dark"
    # Noise that was clipped at zero leaves half of the air above it.
    near_air = lines[:, 1:] < low + 0.01 * (high - low)
    return "bright" if near_air.mean() > 0.03 and same[near_air].mean() > 0.7 else None


def starved_share(measured: Measurements, scan: int) -> float:
    """The share of the rays that have no light at all, and nor have their two neighbours.

    They are unlit, or all stand at one darkest value that was put in place of zero counts.
    """
    data, views = measured.data[scan], measured.gaps[scan].views
    none = np.zeros(data.shape, bool)
    if measured.unlit is not None:
        none.flat[measured.unlit[scan].rays] = True
        # A cell that is dark in every view is dead.
        none &= ~none[views].all(axis=0) | (data[np.argmax(views)] > 0.9 * data.max())
    lines = some_lines(data, views)
    none = (some_lines(none, views) > 0) | ((lines == lines.max()) & (lines > 3))
    return float(np.mean(none[:, :-2] & none[:, 1:-1] & none[:, 2:]))
