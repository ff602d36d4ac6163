"""Smooth faults that only a whole scan can undo, carried over from the binned one.

Scatter is simulated from all views, and a drift is a curve over all of them. Both leave a gain and
a smooth added signal in each view, which can be interpolated to any rays.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...io.scan_file.model import Model
from ...operators.grids import interpolated
from ...scanner.effect import Effect
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import bin_means

#: The added signal is kept at about so many places across the detector.
_PLACES = 40
#: No ray loses more than this share of its signal.
_MOST_REMOVED = 0.95


@dataclass(frozen=True, eq=False)
class Veil:
    """One channel's I/I₀ is to be multiplied by `gains`, and lose the `signal`.

    Attributes
    ----------
    angles, gains
        For each view of the binned scan.
    signal
        (views, columns, rows), in blocks of so many `cells` at full resolution.
    """

    angles: np.ndarray
    gains: np.ndarray
    signal: np.ndarray
    cells: tuple[int, int]

    def lifted(self, light: np.ndarray, angles: np.ndarray, first_row: int) -> np.ndarray:
        """The I/I₀ of some views and a band of rows, without the veil."""
        views = np.interp(angles, self.angles, np.arange(len(self.angles)))
        signal = interpolated(self.signal, 0, views)
        for axis, first in ((2, first_row), (1, 0)):
            places = (first + np.arange(light.shape[axis]) + 0.5) / self.cells[axis - 1] - 0.5
            signal = interpolated(signal, axis, places)
        light = light * interpolated(self.gains, 0, views)[:, None, None]
        return np.maximum(light - signal, np.minimum((1 - _MOST_REMOVED) * light, light))


def needs_all_views(effect: Effect) -> bool:
    """Whether an effect cannot be undone in a run of a few views."""
    return effect.cause == "drift"


def veils(
    model: Model, op: Any, data: Any, found: Sequence[Effect], bins: tuple[int, int]
) -> list[Veil]:
    """Each channel's veil, from a scan in `bins` and the effects `found` in it; or none at all."""
    known, drifts = model.calibration, list(filter(needs_all_views, found))
    if not drifts and not (known and any(c.scatter.any() or c.glare.any() for c in known.channels)):
        return []
    before = after = Measurements.of(op, data, photons=model.options().get("photons"))
    if known:
        after = known(before)[0]
        clear = [replace(c, scatter=0 * c.scatter, glare=0 * c.glare) for c in known.channels]
        before = replace(known, channels=tuple(clear))(before)[0]
    for drift in drifts:
        after = drift.restore(after)

    def veil(q: int) -> Veil:
        raw, mended = before.transmission(q), after.transmission(q)
        # A smooth signal has no fine detail, so the detail shows the gain alone.
        old, new = np.diff(raw, 2, axis=1), np.diff(mended, 2, axis=1)
        gains = (np.sum(old * new, axis=(1, 2)) + 1e-9) / (np.sum(old * old, axis=(1, 2)) + 1e-9)
        columns, rows = (max(count // _PLACES, 1) for count in raw.shape[1:])
        signal = bin_means(gains[:, None, None] * raw - mended, (1, columns, rows))
        angles = model.channels[q].geometry.sorted_views()[1]
        lit = before.gaps[q].views
        return Veil(angles[lit], gains[lit], signal[lit], (columns * bins[0], rows * bins[1]))

    return [veil(q) for q in range(len(model.channels))]
