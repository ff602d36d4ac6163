"""What the effects of a counting detector share."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ...operators import MultispectralTransform
from ...physics import Spectrum
from ...physics.energy_bins import EnergyBins
from ...physics.layers import lined_up
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import blocks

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


def beam_profile(flat: np.ndarray) -> tuple[float, ...]:
    """The smoothed counts in each column of a flat field, relative to its bright part."""
    counts = np.median(np.nan_to_num(flat.reshape(len(flat), -1), posinf=0), axis=1)
    columns, lit = np.arange(len(counts)), counts > 0
    counts = np.interp(columns, columns[lit], counts[lit]) if lit.any() else np.ones(len(counts))
    counts = ndimage.uniform_filter1d(ndimage.median_filter(counts, _SMOOTHED), _SMOOTHED)
    return tuple((counts / np.quantile(counts, 0.9)).tolist())


def with_bins(op: MultispectralTransform, bins: EnergyBins) -> MultispectralTransform:
    """The same scan on other bins. What a calibration has changed in the spectra is kept."""
    spectra = []
    for q, old in enumerate(op.spectra):
        new, plain = Spectrum.of_bin(bins, q), Spectrum.of_bin(old.origin or bins.take(q), 0)
        weights = old.weights + lined_up(new.weights - plain.weights, old.weights)
        spectra.append(Spectrum(old.energies, np.maximum(weights, 0), origin=new.origin))
    return MultispectralTransform(op.rays, spectra, op.materials)
