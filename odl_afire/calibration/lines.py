"""The spectral model on single lines, with a filter of unknown thickness in each spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..physics import Material, Spectrum
from ..physics.material import attenuation_per_mm


class LineFit(NamedTuple):
    """The amounts of the materials that fit each line best, and what they leave of its data."""

    amounts: np.ndarray
    """(lines, materials), in g/cm²."""
    residuals: np.ndarray
    """(lines, spectra)."""
    amount_slopes: np.ndarray
    """(lines, materials, spectra): the derivatives in each spectrum's filter thickness."""
    residual_slopes: np.ndarray
    """(lines, spectra, spectra): likewise."""


class LineModel:
    """Predicts and decomposes the data on lines that each spectrum measured in some column."""

    def __init__(
        self,
        columns: np.ndarray,
        spectra: Sequence[Spectrum],
        materials: Sequence[Material],
        filter_material: Material | str,
    ) -> None:
        self._spectra = spectra
        self._tables = []
        for spectrum, column in zip(spectra, columns.T):
            logs, energies = _log_weights(spectrum)
            self._tables.append(
                (
                    logs[column] if logs.ndim == 2 else logs[None],
                    np.column_stack([material(energies) for material in materials]),
                    attenuation_per_mm(filter_material, energies),
                )
            )

    def predict(self, amounts: np.ndarray, thicknesses: np.ndarray) -> list[np.ndarray]:
        """The data (lines, spectra), and their slopes in the amounts and in each one's filter."""
        results = []
        for (logs, attenuation, per_mm), mm in zip(self._tables, thicknesses):
            log_air, incident = _normalised(logs - mm * per_mm)
            log_signal, emerging = _normalised(logs - mm * per_mm - amounts @ attenuation.T)
            hardening = emerging @ per_mm - incident @ per_mm
            results.append((log_air - log_signal, emerging @ attenuation, hardening))
        return [np.stack(parts, axis=1) for parts in zip(*results)]

    def decompose(self, data: np.ndarray, thicknesses: np.ndarray, start: np.ndarray) -> LineFit:
        """Fit the amounts to `data` by Gauss-Newton, from the amounts `start`."""
        amounts = start
        for _ in range(12):
            values, slopes, hardening = self.predict(amounts, thicknesses)
            gram = slopes.mT @ slopes
            inverse = np.linalg.solve(gram * (1 + 1e-10 * np.eye(gram.shape[-1])), slopes.mT)
            step = inverse @ (data - values)[..., None]
            change = (slopes @ step)[..., 0]
            amounts = amounts + step[..., 0]
            if np.quantile(abs(change), 0.99) < 1e-3:  # the step just taken leaves its square
                break
        unexplained = np.eye(len(thicknesses)) - slopes @ inverse
        pull = -hardening[:, None]
        return LineFit(amounts, data - values - change, inverse * pull, unexplained * pull)

    def in_basis(self, material: Material) -> np.ndarray:
        """The amounts of the basis materials that stand for 1 g/cm² of another."""
        rows, targets = [], []
        for spectrum, (logs, attenuation, _) in zip(self._spectra, self._tables):
            importance = np.sqrt(np.exp(logs).mean(axis=0))
            rows.append(attenuation * (importance / material(_log_weights(spectrum)[1]))[:, None])
            targets.append(importance)
        return np.linalg.lstsq(np.vstack(rows), np.concatenate(targets))[0]

    def filtered_spectra(self, thicknesses: np.ndarray) -> tuple[Spectrum, ...]:
        """The spectra behind their filters. A negative thickness takes filtration away."""
        spectra = []
        for spectrum, (*_, per_mm), mm in zip(self._spectra, self._tables, thicknesses):
            logs, energies = _log_weights(spectrum)
            weights = softmax(logs - mm * per_mm, axis=-1)
            spectra.append(Spectrum(energies, weights, energy_weighted=spectrum.energy_weighted))
        return tuple(spectra)


def _log_weights(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the weights, and the energies, of the bins that are not empty."""
    used = np.atleast_2d(spectrum.weights).any(axis=0)
    with np.errstate(divide="ignore"):
        return np.log(spectrum.weights[..., used]), spectrum.energies[used]


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of each row's sum of exponentials, and each term's share of that sum."""
    peak = logs.max(axis=1, keepdims=True)
    terms = np.exp(logs - peak)
    total = terms.sum(axis=1, keepdims=True)
    return (peak + np.log(total))[:, 0], terms / total
