"""Checked, read-only copies of the arrays that users pass in."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def non_negative(values: ArrayLike, what: str) -> Floats:
    """Copy `values` as floats, refusing anything that is not finite and non-negative."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be numbers, got {values!r:.60}") from None
    if array.size == 0:
        raise ValueError(f"{what} must not be empty")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, got NaN or infinite values")
    if array.min() < 0:
        raise ValueError(f"{what} must not be negative, got {array.min():g}")
    return array


def read_only(array: Floats) -> Floats:
    """Return `array`, contiguous and protected from writing."""
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array
