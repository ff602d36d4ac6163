"""Rays with so few counts that their logarithm is biased, or does not exist."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..clues.noise import Noise, signal
from ..clues.sampling import blocks
from ..gaps import Gaps
from ..measurements import Measurements, Unlit
from .each_scan import each_scan

#: A ray is starved below this ratio of signal to noise, where the logarithm's bias is 0.03.
_STARVED = 4.0
#: The share of starved rays from which a scan is mended.
_ENOUGH = 0.002
#: The neighbourhoods over which starved rays are averaged, in views and columns.
_WINDOWS = (3, 3), (5, 5), (9, 7)


@each_scan
def low_counts(measured: Measurements, scan: int, beam: Any) -> tuple[Measurements, str] | None:
    """Pull starved rays towards their neighbours' mean, and take the logarithm without bias.

    The mean is of the signal, with the counts at and below the dark field, so it has no bias
    itself. Rays are trusted less where electronic noise adds to that of the photons.
    """
    noise = Noise.of(measured, scan)
    if noise.signal_at(_STARVED) <= np.quantile(noise.signals, _ENOUGH):
        return None
    if not noise.signal_at(_STARVED):
        return None
    data, missing = measured.data[scan].copy(), measured.gaps[scan].missing.copy()
    trust, starved = np.ones(data.shape, np.float32), 0
    unlit = np.zeros(data.shape, bool)
    if measured.unlit is not None:
        unlit.flat[measured.unlit[scan].rays] = True
        # Dead cells and lost views say nothing about the light.
        unlit &= unlit.sum(axis=0, dtype=np.int32) < 0.6 * len(unlit)
        unlit[~measured.gaps[scan].views] = False
    in_order = np.percentile(np.abs(np.diff(beam.angles)), 90) < 0.1
    for views in blocks(data.shape, least=32):
        wider = slice(max(views.start - 4, 0), views.stop + 4)
        inner = slice(views.start - wider.start, views.stop - wider.start)
        values = signal(measured, scan, wider)
        if not measured.from_counts:  # All that is known of these is that they were not positive.
            values[unlit[wider] & (values <= 0)] = -0.7 * np.sqrt(noise.electronic)
        known = ~measured.gaps[scan].missing[wider] | unlit[wider]
        mean, count = (each[inner] for each in _local_mean(values, known, noise, in_order))
        logs, kept_share = _logarithms(values[inner], mean, count, noise)
        if measured.photons is not None:
            logs += np.log(np.maximum(measured.photons[scan][views], 1e-30), dtype=np.float32)

        # Behind metal not even the neighbours have light. A zero among bright rays is a fault.
        lit = mean**2 * count > 4 * noise.variance(mean)
        returned = unlit[views] & lit & (values[inner] > mean - 5 * np.sqrt(noise.variance(mean)))
        if not measured.from_counts:
            returned &= values[inner] > 0
        missing[views] = (missing[views] & ~returned) | ~lit
        np.copyto(data[views], logs, where=~missing[views])
        if measured.weights is None and noise.quantum:
            trust[views] = 1 - noise.electronic / noise.variance(mean).clip(1e-30) * 0.99
        starved += int(np.count_nonzero((kept_share < 1) & ~missing[views]))

    gaps = Gaps(missing)
    if not gaps.views.any():
        return None
    gaps.bridge(data)
    if measured.trust is not None:
        trust *= measured.trust[scan]
    regained = 0
    if measured.unlit is not None:
        rays, light = measured.unlit[scan]
        left = missing.flat[rays]
        regained = int(np.count_nonzero(~left & (light <= 0)))
        measured = measured.with_scan(scan, unlit=Unlit(rays[left], light[left]))
    measured = replace(measured, not_finite=max(measured.not_finite - regained, 0))
    note = f"averaged {starved / data.size:.1%} of the rays, which had too few counts"
    note += f", with {regained} at or below the dark field" if regained else ""
    return measured.with_scan(scan, data=data, gaps=gaps, trust=trust), note


def _local_mean(
    values: np.ndarray, known: np.ndarray, noise: Noise, in_order: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean signal over the least neighbourhood that is not starved, and its number of rays."""
    values, known = values * known, known.astype(np.float32)
    means, counts = [], []
    for views, columns in _WINDOWS:
        size = (views if in_order else 1, columns, 3)[: values.ndim]
        share = ndimage.uniform_filter(known, size).clip(1e-3)
        means.append(ndimage.uniform_filter(values, size) / share)
        counts.append(share * np.float32(np.prod(size)))
    mean, count = means.pop(), counts.pop()
    # The wider mean makes the choice, which so hardly depends on the narrower one's noise.
    for narrower, fewer in zip(means[::-1], counts[::-1]):
        enough = (mean > 0) & (mean**2 * fewer > (1.5 * _STARVED) ** 2 * noise.variance(mean))
        mean, count = np.where(enough, narrower, mean), np.where(enough, fewer, count)
    return np.maximum(mean, 0), count


def _logarithms(
    values: np.ndarray, mean: np.ndarray, count: np.ndarray, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """-ln of each ray's signal, and the share of its departure from the mean that was kept."""
    variance = noise.variance(mean).clip(1e-30)
    kept = np.minimum(mean / (_STARVED * np.sqrt(variance)), 1)
    pulled = np.maximum(mean + kept * (values - mean), 0)
    left = noise.variance(np.maximum(pulled, mean / 4)) * (kept**2 + (1 - kept**2) / count.clip(1))
    # The mean of ln(x) falls short by var / 2x², which the second term makes up.
    return -np.log(np.maximum(pulled**2 + left, 1e-37)) / 2, kept
