"""What the effects of a counting detector share."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ...operators import MultispectralTransform
from ...physics import Spectrum
from ...physics.energy_bins import EnergyBins
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import blocks, spread

#: The open beam is averaged over so many columns, as the cells' own gains say nothing of the rate.
_SMOOTHED = 9


def remapped_together(
    measured: Measurements, change: Callable[[np.ndarray], np.ndarray]
) -> Measurements:
    """The scan with the I/I₀ of all its bins, (bins, views, *cells), changed at once."""
    scans, shape = range(len(measured.data)), measured.data[0].shape
    changed = [np.empty(shape, each.dtype) for each in measured.data]
    for views in blocks((shape[0], len(scans), *shape[1:])):
        light = np.array([measured.transmission(q, views) for q in scans])
        for whole, part in zip(changed, change(light)):
            whole[views] = part
    for q in scans:
        measured = measured.remapped(q, lambda _, views: changed[0][views])
        del changed[0]
    return measured


def open_beam(measured: Measurements) -> np.ndarray:
    """The counts of all bins in each column of the open beam, relative to the brightest."""
    if measured.photons is None:
        return np.ones(())
    views = spread(np.arange(len(measured.photons[0])), 3)
    total = np.nan_to_num(sum(each[views].astype(float) for each in measured.photons), posinf=0)
    total = np.median(total, axis=(0, *range(2, total.ndim)))
    columns, lit = np.arange(len(total)), total > 0
    total = np.interp(columns, columns[lit], total[lit]) if lit.any() else np.ones(len(total))
    total = ndimage.uniform_filter1d(ndimage.median_filter(total, _SMOOTHED), _SMOOTHED)
    return total / np.quantile(total, 0.9)


def with_bins(op: MultispectralTransform, bins: EnergyBins) -> MultispectralTransform:
    """The same scan with its spectra made anew."""
    spectra = [Spectrum.of_bin(bins, q) for q in range(len(bins))]
    return MultispectralTransform(op.rays, spectra, op.materials)
