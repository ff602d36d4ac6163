"""One channel's binned scan of the phantom, beside what the model predicts for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...operators.spectral_sum import SpectralSum
from ...physics import Material, Spectrum
from ...physics.material import attenuation_per_mm
from ...projector import fbp
from ...projector.backend import compiled_backend
from ...reconstruction.clues.sampling import bin_means, robust_deviation
from ...reconstruction.pilot import Pilot
from ..scatter.glare import Glare
from ..scatter.removal import primary
from ..scatter.simulation import CoarseScan
from .spectra import SHAPES, SpectrumModel
from .unknowns import AT, GLARE, scatter_shares

#: Each column's rays are sorted by attenuation into this many groups, which the fit compares.
_GROUPS = 16
#: A block of this many columns and groups errs independently of the others.
_BLOCK = 12, 4
#: How well an edge is placed, in columns, and the least error of a ray and of a column's gain.
_EDGE_ERROR, _RAY_ERROR, _GAIN_ERROR = 0.1, 1e-3, 2e-4
#: The simulated scatter errs by this share, independently in so many patches of columns.
_SCATTER_ERROR, _PATCHES = 0.04, 16


class Exposure:
    """Arrays over the rays are (views, columns, rows), with one row in 2D.

    Attributes
    ----------
    attenuation
        (contents, energies), in 1/cm.
    misfit, weights
        The data less the prediction, and each ray's inverse variance, as of the last `compare`.
    inflation
        By what factor the model's errors have so far exceeded those variances.
    gain_error
        The standard deviation of the columns' gains, if it is more than the data show.
    """

    def __init__(
        self, pilot: Pilot, channel: int, model: SpectrumModel, contents: Sequence[Material]
    ) -> None:
        measured = pilot.measured
        self.model, self.ray, self.scan = (
            model,
            measured.op.rays[channel],
            CoarseScan(measured, channel),
        )
        self.attenuation = per_cm(contents, model.energies)
        self.data = np.atleast_3d(measured.data[channel])
        self.usable = ~np.atleast_3d(measured.gaps[channel].missing)
        self.inflation, self.gain_error = 1.0, 0.0
        self._fbp, self._bin = fbp(self.ray, "cosine"), pilot.bins[channel][:1]
        self._integrating = measured.op.spectra[channel].energy_weighted

    def weights_by_column(self, values: np.ndarray) -> np.ndarray:
        """The binned columns' spectra."""
        return bin_means(self.model.weights(values), self._bin)

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Each content's attenuation of the beam that leaves a typical ray through the phantom."""
        weights = self.model.weights(values)[self.model.centre]
        shape = self.attenuation.min(axis=0) / (weights @ self.attenuation.min(axis=0))
        emerging = weights * np.exp(-shape * np.quantile(self.scan.data, 0.8))
        return self.attenuation @ emerging / emerging.sum()

    def project(self, images: np.ndarray) -> np.ndarray:
        """The line integrals of images (..., *grid)."""
        paths = np.empty((len(images), *self.ray.range.shape), np.float32)
        compiled_backend(self.ray).project(list(images), list(paths))  # type: ignore[union-attr]
        return paths.reshape(-1, *self.data.shape)

    def simulate(self, values: np.ndarray, photons: int) -> None:
        """Compute the parts of the scatter and the glare, for the present spectrum."""
        flat = bin_means(self.model.flat(values), self._bin)
        weights = self.weights_by_column(values)
        spectrum = Spectrum(self.model.energies, weights, energy_weighted=self._integrating)
        data = primary(self.scan, spectrum, flat, scatter_shares(values)[0], values[GLARE])
        parts = self.scan.scatter(data, spectrum, flat, photons).at(*[slice(None)] * 3)
        glare = Glare(self.scan.rig, flat)
        strays = np.maximum(parts, 0), glare(np.exp(-self.data)), glare.in_air
        #: (3, views, columns, rows, 3): the scatter's parts, the glare's, and the glare in air.
        self._stray = np.array(np.broadcast_arrays(*strays), np.float32)

    def compare(self, values: np.ndarray, densities: np.ndarray, paths: np.ndarray) -> None:
        """Predict every ray from the contents' line integrals."""
        sums = SpectralSum(
            self.weights_by_column(values), self.attenuation.T * densities, self.data.shape[2]
        )
        direct, self._slopes = np.empty_like(self.data), np.empty_like(paths)
        sums.evaluate([*paths], direct, self._slopes)
        passed = np.exp(-np.minimum(direct, 60))
        self.prediction, signal = _with_stray(values, passed, self._stray)
        self.misfit, self.paths = self.data - self.prediction, paths
        self.scatter_ratio = signal / passed - 1

    def misfit_of(self, spectrum: Spectrum) -> np.ndarray:
        """The data less what another spectrum predicts, with no scatter."""
        weights = spectrum.weights[..., np.isin(spectrum.energies, self.model.energies)]
        weights = weights.mean(axis=1) if weights.ndim == 3 else np.atleast_2d(weights)
        weights = bin_means(weights, self._bin) if len(weights) > 1 else weights
        direct = np.empty_like(self.data)
        SpectralSum(weights, self.attenuation.T, self.data.shape[2]).evaluate([*self.paths], direct)
        return self.data - direct

    def correction(self, bulk: int) -> np.ndarray:
        """The image of the misfit, in units of the bulk's attenuation."""
        lengths = self.misfit * np.minimum(1 + self.scatter_ratio, 20) / self._slopes[bulk]
        return self._fbp((lengths * self.usable).reshape(self.ray.range.shape)).data

    def summarise(self, values: np.ndarray, densities: np.ndarray, guessed: np.ndarray) -> None:
        """Weigh the rays, and reduce them to a few groups in each column for `residuals`.

        ``guessed`` is each ray's length in parts of the phantom that the scan does not determine.
        """
        usable = self.usable & (
            guessed <= np.quantile(guessed[self.data > 0.5 * self.data.mean()], 0.25) + 1e-3
        )
        brightness = np.exp(-self.prediction)
        brightness *= bin_means(self.model.flat(values), self._bin)[:, None].astype(np.float32)
        noise = np.diff(self.misfit * np.sqrt(brightness), axis=0)
        solid = (usable & (self.prediction > 0.3 * np.quantile(self.prediction, 0.9)))[1:]
        variance = max(robust_deviation(noise[solid]) ** 2 / 2, _RAY_ERROR**2) / brightness
        variance += _RAY_ERROR**2
        steps = abs(np.diff(np.pad(self.prediction, ((0, 0), (2, 2), (0, 0)), "edge"), axis=1))
        steepest = np.max([steps[:, k : k + self.data.shape[1]] for k in range(4)], axis=0)
        variance += (_EDGE_ERROR * steepest) ** 2
        scores = self.misfit**2 / variance
        self.weights = usable / variance / (1 + scores / (30 * max(np.median(scores[usable]), 1)))

        def by_column(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, 1, 0).reshape(array.shape[1], -1, *array.shape[3:])

        order = by_column(self.prediction).argsort(axis=1)
        starts = np.arange(_GROUPS) * order.shape[1] // _GROUPS
        weights = np.take_along_axis(by_column(self.weights), order, axis=1)
        totals = np.add.reduceat(weights, starts, axis=1, dtype=float) + 1e-12

        def grouped(array: np.ndarray) -> np.ndarray:
            weighted = np.take_along_axis(by_column(array), order, axis=1) * weights
            return np.add.reduceat(weighted, starts, axis=1) / totals

        self._paths = np.stack([grouped(each) for each in self.paths], axis=-1)
        strays = np.moveaxis(self._stray, -1, 1)
        self._strays = np.array([np.stack([grouped(p) for p in each], -1) for each in strays])
        misfit = grouped(self.misfit)
        # A group's mean ray does not have its mean value, so only the misfit is averaged.
        self._targets = self._predict(values, densities)[0] + misfit
        means = (misfit * totals).sum(axis=1) / totals.sum(axis=1)
        seen = float(robust_deviation(np.diff(means, 2))) / np.sqrt(6)
        gain = max(seen, self.gain_error / np.sqrt(self._bin[0])) + _GAIN_ERROR
        self._roots = np.sqrt(totals / self.inflation)
        total = np.sum(self._roots**2, axis=1, keepdims=True)
        self._shared = (1 - 1 / np.sqrt(1 + gain**2 * total)) / total

        share = grouped(self.scatter_ratio / (1 + abs(self.scatter_ratio)))
        places = np.linspace(0, _PATCHES - 1, len(share))[:, None, None]
        patches = np.maximum(1 - abs(places - np.arange(_PATCHES)), 0) * share[..., None]
        quarters = np.arange(_GROUPS)[:, None] * 4 // _GROUPS
        errors = [patches * _SCATTER_ERROR * (quarters == k) / 2 for k in range(4)]
        errors = self._whitened(np.dstack([patches * _SCATTER_ERROR, *errors]))
        directions, sizes, _ = np.linalg.svd(errors.reshape(share.size, -1), full_matrices=False)
        self._doubtful = directions * np.sqrt(1 - 1 / np.sqrt(1 + sizes**2))

    def residuals(self, values: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """The groups' whitened errors, then their slopes in the unknowns and the densities.

        The shape is (columns, groups, 1 + unknowns + contents).
        """
        prediction, slopes = self._predict(values, densities)
        rows = self._whitened(np.dstack([prediction - self._targets, slopes]))
        flat = rows.reshape(-1, rows.shape[-1])
        return rows - (self._doubtful @ (self._doubtful.T @ flat)).reshape(rows.shape)

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        rows = rows * self._roots[..., None]
        # An error in a column's gain is common to its groups.
        common = self._roots[:, None] @ rows
        return rows - (self._shared * self._roots)[..., None] * common

    def excess(self, errors: np.ndarray) -> float:
        """How many times larger than noise the errors of `residuals` are at long range, squared."""
        blocks = bin_means(errors, [min(_BLOCK[0], len(errors) // 8), _BLOCK[1]])
        return max(float(np.mean(blocks**2)) * errors.size / blocks.size, 0.05)

    def _predict(self, values: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, shapes = self.weights_by_column(values), self.model.shapes(values)
        factors = np.vstack([np.ones(shapes.shape[1]), shapes, self.attenuation]).T
        depths = (self._paths * densities) @ self.attenuation
        sums = np.exp(-depths.clip(-20, 80)) @ (weights[..., None] * factors)
        passed, means = sums[..., 0], sums[..., 1:] / sums[..., :1]
        prediction, signal = _with_stray(values, passed, self._strays)

        hardening = means[..., : len(shapes)] - (weights @ shapes.T)[:, None]
        filters = hardening[..., SHAPES] * bin_means(self.model.profiles, self._bin)[:, None]
        share, (scatter, glare, in_air) = (passed / signal)[..., None], self._strays
        slopes = [
            share * filters,
            share * hardening[..., -2:],
            np.ones_like(share),
            -scatter @ scatter_shares(values)[1] / signal[..., None],
            in_air / (1 + in_air @ values[GLARE])[..., None] - glare / signal[..., None],
            share * means[..., len(shapes) :] * self._paths,
        ]
        return prediction, np.dstack(slopes)


def per_cm(contents: Sequence[Material], energies: Any) -> np.ndarray:
    """The linear attenuation of materials that have densities: (contents, energies)."""
    return np.array([10 * attenuation_per_mm(each, energies) for each in contents])


def _with_stray(values: np.ndarray, passed: np.ndarray, stray: np.ndarray) -> tuple[Any, Any]:
    """The data that a primary signal gives with scatter and glare, and the total signal."""
    shares = np.array([scatter_shares(values)[0], values[GLARE]], passed.dtype)
    signal = passed + stray[0] @ shares[0] + stray[1] @ shares[1]
    return float(values[AT["level"]]) + np.log((1 + stray[2] @ shares[1]) / signal), signal
