"""Rays with so few counts that their logarithm is biased, or does not exist."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from ...sinogram.gaps import Gaps
from ...sinogram.measurements import Measurements, Unlit
from ...sinogram.noise import Noise, signal
from ...sinogram.sampling import blocks
from .each_scan import each_scan

#: A ray is starved below this ratio of signal to noise, where the logarithm's bias is 0.03.
_STARVED = 4.0
#: The share of starved rays from which a scan is mended.
_ENOUGH = 0.002
#: The neighbourhoods over which the mean signal is taken, in views and columns.
_WINDOWS = (3, 3), (5, 5), (9, 7)


@each_scan
def low_counts(measured: Measurements, scan: int, beam: Any) -> tuple[Measurements, str] | None:
    """Replace the logarithm of each starved ray by its tangent at the neighbours' mean signal.

    That is linear in the counts, so it has no bias and takes those at and below the dark field.
    The weights come from the same mean, and include the electronic noise.
    """
    noise = Noise.of(measured, scan)
    if noise.signal_at(_STARVED) <= max(np.quantile(noise.signals, _ENOUGH), 0):
        return None
    data, missing = measured.data[scan].copy(), measured.gaps[scan].missing.copy()
    weights, unlit, starved = np.empty(data.shape, np.float32), _unlit(measured, scan), 0
    in_order = np.percentile(np.abs(np.diff(beam.angles)), 90) < 0.1
    bright = np.quantile(noise.signals, 0.9).clip(1e-30)
    unit = float(noise.variance(bright) / bright)  # In which a bright ray weighs as its signal

    for views in blocks(data.shape, least=32):
        wider = slice(max(views.start - 4, 0), views.stop + 4)
        inner = slice(views.start - wider.start, views.stop - wider.start)
        values = signal(measured, scan, wider)
        # Logarithms tell only that these rays were not positive, so they stay left out.
        lost = unlit[wider] & (values <= 0) & (not measured.from_counts)
        values[lost] = floor = _mean_of_lost(values, lost)
        known = ~measured.gaps[scan].missing[wider] | unlit[wider]
        mean, count = (each[inner] for each in _local_mean(values, known, noise, in_order))
        values, variance = values[inner], noise.variance(mean).clip(1e-30)
        if lost.any():  # The others are brighter than the mean for it.
            share = ndimage.uniform_filter(np.float32(lost), 5)[inner].clip(0, 0.5)
            values = values - share / (1 - share) * (mean - floor)
        logs, is_starved = _logarithms(values, mean, count, noise)
        if measured.photons is not None:
            logs += np.log(np.maximum(measured.photons[scan][views], 1e-30), dtype=np.float32)

        # Behind metal not even the neighbours have light. A zero among bright rays is a fault.
        lit = mean**2 * count > 4 * variance
        returned = unlit[views] & ~lost[inner] & (values > mean - 5 * np.sqrt(variance))
        missing[views] = (missing[views] & ~returned) | ~lit
        np.copyto(data[views], logs, where=~missing[views])
        weights[views] = unit * mean**2 / variance
        starved += int(np.count_nonzero(is_starved & ~missing[views]))

    gaps = Gaps(missing)
    if not gaps.views.any():
        return None
    gaps.bridge(data)
    measured, regained = _without_returned(measured, scan, missing)
    note = f"linearised the logarithm of the {starved / data.size:.1%} of the rays with few counts"
    note += f", {regained} of them at or below the dark field" if regained else ""
    return measured.with_scan(scan, data=data, gaps=gaps, inverse_variances=weights), note


def _unlit(measured: Measurements, scan: int) -> np.ndarray:
    """The rays that had no light, except in dead cells and lost views."""
    unlit = np.zeros(measured.data[scan].shape, bool)
    if measured.unlit is not None:
        unlit.flat[measured.unlit[scan].rays] = True
        unlit &= unlit.sum(axis=0, dtype=np.int32) < 0.6 * len(unlit)
        unlit[~measured.gaps[scan].views] = False
    return unlit


def _without_returned(
    measured: Measurements, scan: int, missing: np.ndarray
) -> tuple[Measurements, int]:
    """Strike the rays that count again from the records, and say how many were not positive."""
    if measured.unlit is None:
        return measured, 0
    rays, light = measured.unlit[scan]
    left = missing.flat[rays]
    regained = int(np.count_nonzero(~left & (light <= 0)))
    measured = replace(measured, not_finite=max(measured.not_finite - regained, 0))
    return measured.with_scan(scan, unlit=Unlit(rays[left], light[left])), regained


def _mean_of_lost(values: np.ndarray, lost: np.ndarray) -> float:
    """The mean of the counts that a logarithm lost, from how many they are, for normal noise."""
    if not np.any(values[lost] < 0):
        return 0.0
    dark = ndimage.uniform_filter(np.float32(lost), 9) > 0.06
    share = np.clip(lost[dark].mean(), 0.01, 0.5) if dark.any() else 0.0
    if not share:
        return 0.0
    ratio = -special.ndtri(share)
    density = np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
    deviation = np.maximum(values[dark], 0).mean() / (ratio * (1 - share) + density)
    return float(deviation * (ratio - density / share))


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
    """-ln of each ray's signal without bias, and whether it is starved."""
    variance = noise.variance(mean).clip(1e-30)
    starved = mean**2 < _STARVED**2 * variance
    # The mean of ln(x) falls short by var / 2x², which each form makes up.
    plain = np.maximum(values, mean / 20) ** 2 + noise.variance(values)
    mean = np.maximum(mean, 1e-3 * np.sqrt(variance))
    slope = 1 / np.maximum(mean, np.sqrt(variance))
    tangent = np.log(mean**2 + variance / count.clip(1)) / 2 + slope * (values - mean)
    return -np.where(starved, tangent, np.log(plain.clip(1e-37)) / 2), starved
