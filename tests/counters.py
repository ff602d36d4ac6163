"""A counting detector that shares no code with the package's model, and scans on it."""

from dataclasses import dataclass

import numpy as np
import odl
from scipy.special import ndtr

import odl_afire as af

ENERGIES, HEIGHTS = np.arange(15.0, 121), np.arange(512.0)
THRESHOLDS = np.array([25.0, 45, 62, 80])


def photons():
    tube = af.Spectrum.tube(120, {"Al": 6}, detector="counting", absorber={"CdTe": 1.6})
    return af.Spectrum(ENERGIES, np.interp(ENERGIES, tube.energies, tube.weights, right=0))


def passed(**masses):
    """(..., energies): the transmission of so many g/cm² of each material."""
    tables = {name: af.Material.named(name)(ENERGIES) for name in masses}
    return np.exp(-sum(np.multiply.outer(masses[name], tables[name]) for name in masses))


@dataclass
class Counter:
    """Its pulses are a peak, an escape peak that fades with energy, and a tail that rises."""

    thresholds: np.ndarray
    tail: float = 0.0
    load: float = 0.0
    paralysable: bool = False

    def response(self):
        energies = ENERGIES[:, None]
        escapes = 0.6 * self.tail * (energies > 27) * np.exp(-energies / 120)
        tail = (energies > HEIGHTS) * (1.5 - HEIGHTS / energies)
        pulses = (1 - self.tail - escapes) * (energies == HEIGHTS)
        pulses += escapes * (energies - 25 == HEIGHTS) + escapes / 2 * (HEIGHTS == 25)
        return pulses + 1.7 * self.tail * tail / tail.sum(axis=1, keepdims=True)

    def counts(self, light):
        """(bins, views, cells) per photon, from the transmission (views, cells, energies)."""
        incident, response = photons().weights, self.response()
        pulses = (light * incident) @ response
        if self.load:
            rate = pulses.sum(axis=-1, keepdims=True)
            load = self.load * rate / (incident @ response).sum()
            one = np.fft.rfft(pulses / rate)
            live = np.exp(-load) if self.paralysable else 1 / (1 + load)
            pulses = np.fft.irfft(one * np.exp(load / 2 * (one - 1))) * rate * live
        edges = np.broadcast_to(self.thresholds, (light.shape[1], self.thresholds.shape[-1]))
        windows = -np.diff(ndtr((HEIGHTS[:, None] - edges[:, None]) / (8 / 2.3548)), append=0)
        return np.maximum(pulses.transpose(1, 0, 2) @ windows, 0).transpose(2, 1, 0)

    def light(self, light):
        """The same relative to the flat field."""
        return self.counts(light) / self.counts(np.ones_like(light[:1]))


def model(views, columns, names=("water", "bone"), thresholds=THRESHOLDS, pixels=32, **detector):
    """The data sheet's model of a parallel-beam scan, 24 cm wide."""
    space = odl.uniform_discr([-12, -12], [12, 12], (pixels, pixels), dtype="float32")
    angles = np.arange(views) * 2 * np.pi / views
    ray = af.ray_transform(space, af.parallel_geometry(angles, columns, 25 / columns, 0.25))
    spectra = photons().bins(thresholds, af.CountingDetector(fwhm=8, **detector))[0]
    materials = [af.Material.named(name) for name in names]
    return af.MultispectralTransform([ray] * len(spectra), spectra, materials)
