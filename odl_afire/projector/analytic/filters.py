"""Ramp filters, and their application to the rows of sinograms."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..threads import in_parallel, scratch

#: Each window as a function of the frequency, in units of the cut-off.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}

_ROWS_PER_FFT = 32


class Sampling(NamedTuple):
    """What the filter must know of the rows: see `ramp`. The pitch is in cm at the axis."""

    columns: int
    margin: int
    pitch: float
    fan_step: float
    line_spacing: float


def ramp(columns: int, margin: int = 0, fan_step: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, in cycles per column, and the response of the ramp filter.

    The filter is sampled in space, not in frequency, which makes its gain right. It does not wrap
    around within ``margin`` columns of the detector. ``fan_step`` is the angle between the
    columns of a curved detector.
    """
    size = 2 * scipy.fft.next_fast_len(columns + margin, real=True)
    lag = np.minimum(np.arange(size), size - np.arange(size))
    used = (lag % 2 == 1) & (lag < columns + margin)
    taps = np.zeros(size)
    taps[0] = 0.25
    taps[used] = -1 / (np.pi * lag[used] * np.sinc(lag[used] * fan_step / np.pi)) ** 2
    return scipy.fft.rfftfreq(size), scipy.fft.rfft(taps).real


def filter_rows(
    sinogram: np.ndarray, factors: Sequence[np.ndarray], response: np.ndarray, out: np.ndarray
) -> None:
    """Weigh a sinogram and filter along its axis 1 into ``out``, which may have margins there."""
    columns, size = sinogram.shape[1], 2 * (len(response) - 1)
    margin = (out.shape[1] - columns) // 2
    response = response.astype(np.result_type(out.dtype, np.complex64))
    cells = sinogram.shape[2:]
    response = response.reshape(-1, *[1] * len(cells))
    views = max(1, _ROWS_PER_FFT // math.prod(cells))

    def filter_block(start: int, stop: int) -> None:
        padded = scratch("padded_rows", (views, size, *cells), out.dtype)
        padded[:] = 0
        for first in range(start, stop, views):
            rows = slice(first, min(first + views, stop))
            block = padded[: rows.stop - first]
            detector = block[:, margin : margin + columns]
            np.multiply(sinogram[rows], factors[0][rows], out=detector)
            for factor in factors[1:]:
                detector *= factor[rows]
            spectrum = scipy.fft.rfft(block, axis=1)
            spectrum *= response
            out[rows] = scipy.fft.irfft(spectrum, size, 1, overwrite_x=True)[:, : out.shape[1]]

    in_parallel(filter_block, len(sinogram), grain=views)
