"""What all cells have in common: the tube's spectrum and, in a counter, the detector's physics."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...physics import Spectrum
from ...physics.energy_bins import EnergyBins
from ...physics.estimation import spectrum_corrections
from ...physics.layers import lined_up
from ...physics.material import attenuation_per_mm
from ...physics.pile_up import PulseHeights
from ...scanner.effects.pile_up import PileUp
from .exposures import Exposures


class Unknown(NamedTuple):
    """One number to fit: what is expected, by how much that may be wrong, and its limits."""

    expected: float
    deviation: float
    low: float = -np.inf
    high: float = np.inf


#: How far a `CountingDetector`'s description may be wrong, and the limits.
_DETECTOR = {
    "fwhm": (3.0, 0.5, 30),
    "fwhm_power": (0.3, -0.2, 1),
    "escape": (0.1, 0, 0.5),
    "escape_power": (0.5, -2, 1),
    "fluorescence": (0.4, 0, 1),
    "sharing": (0.3, 0, 0.9),
    "sharing_power": (0.3, -1, 1),
    "trapping": (0.1, 0, 0.8),
}
_PILE_UP = {
    "load": Unknown(0, 0.2, 0, 0.65),
    "paralysable": Unknown(0.5, 0.5, 0, 1),
    "overlap": Unknown(0.5, 0.3, 0, 1.5),
}
_THRESHOLD = Unknown(0, 2, -8, 8)


class TubeSpectrum:
    """A guessed spectrum, with more or less filtration and a smooth factor, as `estimate_spectrum`.

    Its unknowns are standard normal.
    """

    def __init__(self, energies: np.ndarray, weights: np.ndarray) -> None:
        used = weights.reshape(-1, energies.size).any(axis=0)
        self.energies, self._weights = energies, weights
        shapes = spectrum_corrections(energies[used])
        self._shapes = np.zeros((energies.size, shapes.shape[1]))
        self._shapes[used] = shapes
        self.per_mm = np.zeros_like(energies)
        self.per_mm[used] = attenuation_per_mm("Al", energies[used])
        self.size = shapes.shape[1]

    def weights(self, values: np.ndarray, aluminium: np.ndarray) -> np.ndarray:
        """With so many mm more of aluminium: one thickness, or one for each column."""
        change = self._shapes @ values - np.multiply.outer(aluminium, self.per_mm)
        with np.errstate(divide="ignore"):
            logs = lined_up(np.log(self._weights), change) + lined_up(change, self._weights)
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def mean(self) -> "TubeSpectrum":
        """The same for the mean cell."""
        return TubeSpectrum(
            self.energies, self._weights.reshape(-1, self.energies.size).mean(axis=0)
        )


class SeparateSpectra:
    """Channels that each have their own spectrum, such as those of an integrating detector."""

    def __init__(self, spectra: list[Spectrum], slabs: Exposures) -> None:
        self._guesses = spectra
        self._beams = [TubeSpectrum(each.energies, each.weights) for each in spectra]
        self._means = [(each.mean(), slabs.passed(each.energies)) for each in self._beams]
        self.unknowns = [Unknown(0, 1)] * sum(each.size for each in self._beams)

    def spectra(self, values: np.ndarray, aluminium: np.ndarray) -> list[Spectrum]:
        """Each channel's, behind so many mm more of aluminium."""
        parts = zip(self._beams, np.split(values, len(self._beams)), self._guesses)
        return [
            Spectrum(b.energies, b.weights(v, aluminium), energy_weighted=guess.energy_weighted)
            for b, v, guess in parts
        ]

    def data(self, values: np.ndarray, aluminium: float = 0.0) -> np.ndarray:
        """(channels, steps): the mean cell's -ln(I/I₀)."""
        parts = zip(self._means, np.split(values, len(self._beams)))
        light = [passed @ beam.weights(v, np.array(aluminium)) for (beam, passed), v in parts]
        return -np.log(np.maximum(light, 1e-300))


class Counter:
    """The bins of a counting detector: one beam, the thresholds, the response and the pile-up."""

    def __init__(self, bins: EnergyBins, slabs: Exposures, profile: tuple[float, ...]) -> None:
        self._bins, self._profile = replace(bins, edges=bins.mean_edges), profile
        self._beam = TubeSpectrum(bins.energies, bins.photons)
        self._mean = self._beam.mean()
        self._passed = np.vstack([np.ones_like(bins.energies), slabs.passed(bins.energies)])
        told = bins.detector
        fixed = {"escape", "escape_power", "fluorescence"} if told.sensor == "Si" else set()
        fixed |= {"fwhm"} if np.ndim(told.fwhm) else set()
        self._names = [] if told.response is not None else [n for n in _DETECTOR if n not in fixed]
        self.unknowns = [_THRESHOLD] * len(bins) + [Unknown(0, 1)] * self._beam.size
        # A detector that was described as ideal has an unknown resolution.
        start = vars(told) | ({} if np.any(told.fwhm) else {"fwhm": 5.0})
        self.unknowns += [Unknown(start[name], *_DETECTOR[name]) for name in self._names]
        self.unknowns += _PILE_UP.values()
        self._detector = lru_cache(16)(lambda *v: replace(told, **dict(zip(self._names, v))))

    def bins(self, values: np.ndarray, aluminium: np.ndarray, mean: bool = False) -> EnergyBins:
        """The common cell's, behind so many mm more of aluminium."""
        shifts, beam, detector = np.split(values, np.cumsum([len(self._bins), self._beam.size]))
        photons = (self._mean if mean else self._beam).weights(beam, aluminium)
        found = self._detector(*detector[: len(self._names)].tolist())
        return replace(self._bins.shifted(shifts), photons=photons, detector=found)

    def pile_up(self, values: np.ndarray) -> PileUp:
        """The effect that the values stand for."""
        load, paralysable, overlap = values[-len(_PILE_UP) :].tolist()
        return PileUp(load, paralysable=paralysable, overlap=overlap, profile=self._profile)

    def spectra(self, values: np.ndarray, aluminium: np.ndarray) -> list[Spectrum]:
        """Each bin's, at a low rate."""
        bins = self.bins(values, aluminium)
        return [Spectrum.of_bin(bins, q) for q in range(len(bins))]

    def data(self, values: np.ndarray, aluminium: float = 0.0) -> np.ndarray:
        """(bins, steps): the mean cell's -ln(I/I₀), with pile-up."""
        bins, pile_up = self.bins(values, np.array(aluminium), mean=True), self.pile_up(values)
        heights = PulseHeights(bins, bins.photons * self._passed)
        loads = pile_up.loads().mean() * heights.rates / heights.rates[0]
        chances = np.array(pile_up.dead_time.chances(loads))[..., None]
        counts = np.maximum((chances * heights.in_bins()).sum(axis=0), 1e-300)
        return np.log(counts[0] / counts[1:]).T
