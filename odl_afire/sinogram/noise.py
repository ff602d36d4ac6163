"""The noise of a scan, measured on the scan: in some rays, and as a law for all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from .measurements import Measurements
from .sampling import spread, with_rows

#: The quantiles of brightness between which the noise is measured.
_BANDS = [0, 0.01, 0.03, 0.08, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 1]


def robust_deviation(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> Any:
    """The standard deviation of normal values about zero, whatever a minority of them do."""
    return 1.4826 * np.median(np.abs(values), axis=axis)


def fine_detail(sinogram: np.ndarray, width: int = 3, axis: int = 1) -> np.ndarray:
    """What is left without the mean of ``width`` neighbours: noise, and the object's edges."""
    return sinogram - ndimage.uniform_filter1d(sinogram, width, min(axis, sinogram.ndim - 1))


def ray_noise(sinogram: np.ndarray, axis: int = 1, over: Any = None, where: Any = ...) -> Any:
    """The standard deviation of single rays, from their differences along one axis.

    It is taken ``over`` some axes, or over all the rays ``where`` a mask is True. Differences
    between columns are blind to flicker, and those between views to the cells' gains.
    """
    return robust_deviation(fine_detail(sinogram, 3, axis)[where], over) * 1.5**0.5


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance of a signal, as ``quantum * signal + electronic``.

    The signal is I/I₀ times the flat field, if that is known as ``photons``, and else I/I₀.

    Attributes
    ----------
    signals
        A sample of the scan's signals, locally averaged.
    in_air
        The variance per signal in the brightest rays, which usually cross no edge. Infinite if
        they show no noise.
    """

    quantum: float
    electronic: float
    signals: np.ndarray
    in_air: float = np.inf

    @classmethod
    def of(cls, measured: Measurements, scan: int) -> "Noise":
        """Fit the fine differences between neighbouring rays. Noise-free data give zeros."""
        kept = measured.gaps[scan].views
        count = int(np.clip(1e6 // measured.data[scan][0].size, 12, 48))
        firsts = spread(np.flatnonzero(kept[:-1] & kept[1:]), count)
        if not len(firsts):
            return cls(0.0, 0.0, np.ones(1))
        rows = spread(np.arange(with_rows(measured.data[scan]).shape[2]), 8)
        pairs = np.array(
            [with_rows(signal(measured, scan, slice(v, v + 2)))[..., rows] for v in firsts]
        )
        # The difference between views has no rings in it, and that between columns no flicker.
        detail = np.diff(pairs[:, 1] - pairs[:, 0], 2, axis=1).ravel() / np.sqrt(12)
        local = ndimage.uniform_filter1d(pairs.mean(axis=1), 7, axis=1)[:, 1:-1].ravel()
        edges = np.multiply(_BANDS[1:-1], len(local)).astype(int)
        bands = [band for band in np.split(np.argsort(local), edges) if len(band) > 8]
        means = np.array([max(local[band].mean(), 0) for band in bands])
        variances = np.array([_trimmed_variance(detail[band]) for band in bands])
        # Noise grows with the signal, so what a darker band has in excess is the object's detail.
        variances = np.minimum(variances, 2 * np.minimum.accumulate(variances[::-1])[::-1])
        darker = np.flatnonzero(variances > 0)[: len(bands) // 2]
        if not len(darker):
            return cls(0.0, 0.0, local)
        model = np.column_stack([means, np.ones(len(means))])[darker] / variances[darker, None]
        scales = np.linalg.norm(model, axis=0).clip(1e-300)
        quantum, electronic = optimize.nnls(model / scales, np.ones(len(darker)))[0] / scales
        in_air = variances[-1] / means[-1] if variances[-1] and means[-1] else np.inf
        return cls(float(quantum), float(electronic), local, float(in_air))

    def variance(self, signals: np.ndarray) -> np.ndarray:
        """The variance of rays whose mean signals are these."""
        return self.quantum * np.maximum(signals, 0) + self.electronic

    def signal_at(self, ratio: float) -> float:
        """The signal that is so many times its own noise."""
        half = ratio**2 * self.quantum / 2
        return float(half + np.sqrt(half**2 + ratio**2 * self.electronic))


def signal(measured: Measurements, scan: int, views: slice) -> np.ndarray:
    """The signal in a run of views, in the units of `Noise`."""
    values = measured.transmission(scan, views)
    if measured.photons is not None:
        np.multiply(values, measured.photons[scan][views], out=values, casting="unsafe")
    return np.nan_to_num(values, copy=False, posinf=0)


def _trimmed_variance(values: np.ndarray) -> float:
    """The variance of normal values, without the tenth of them that might lie on an edge."""
    squares = np.sort(values.astype(float) ** 2)
    return float(squares[: int(0.9 * len(squares))].mean() / 0.623)
