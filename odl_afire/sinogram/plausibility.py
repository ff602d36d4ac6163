"""Whether data can be -ln(I/I₀) at all."""

import numpy as np

from .measurements import Measurements
from .sampling import some_lines

#: No detector sees a transmission of exp(-30).
_LARGEST_ATTENUATION = 30


def implausible_data(measured: Measurements) -> list[str]:
    """Say if the data do not look like -ln(I/I₀)."""
    for q, (data, gaps) in enumerate(zip(measured.data, measured.gaps)):
        rows = some_lines(data, gaps.views)
        low, middle, high = np.percentile(rows, [1, 50, 99])
        ends, centre = np.median(rows[:, [0, -1]]), np.median(np.array_split(rows, 3, axis=1)[1])
        if middle > _LARGEST_ATTENUATION and ends > _LARGEST_ATTENUATION:
            return [f"scan {q} looks like counts (median {middle:.3g}); pass -ln(counts / flat)"]
        if low < -0.1 and high < -0.25 * low:
            return [f"scan {q} is negative in matter, so it has the wrong sign; pass -ln(I/I₀)"]
        if abs(ends - 1) < 0.05 and low >= -0.05 and centre < 0.9 and high < 1.2:
            return [f"scan {q} looks like transmission, I/I₀, being 1 in air; pass -ln(I/I₀)"]
    return []
