"""The figure of a calibration on slabs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...scanner.effect import Effect
from ...scanner.effects.uneven_thresholds import UnevenThresholds
from ..channel import CalibratedChannel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_slabs(
    channels: Sequence[CalibratedChannel], effects: Sequence[Effect], names: Sequence[str]
) -> Figure:
    """The spectra, each column's thresholds or mean energy, and the misfit twice."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7), layout="constrained")
    (spectra, cells), (before, after) = figure.subplots(2, 2)
    shifts = next((each.shifts for each in effects if isinstance(each, UnevenThresholds)), None)
    for q, channel in enumerate(channels):
        colour, spectrum = f"C{q}", channel.spectrum
        widths = np.gradient(spectrum.energies) if spectrum.energies.size > 1 else 1.0
        mean = spectrum.by_cell.mean(axis=0)
        spectra.plot(spectrum.energies, mean / widths, colour, label=names[q])
        if shifts is not None and spectrum.origin is not None:
            values = spectrum.origin.mean_edges[0, 0] + shifts[..., q]
        else:
            values = np.asarray(spectrum.mean_energy)
            values = values if values.ndim else np.full(len(channel.flat), values)
        rows = values.reshape(len(values), -1)
        cells.plot(rows[:, rows.shape[1] // 2], colour, linewidth=0.8)
        for ax, misfit in zip((before, after), channel.profiles[1:]):
            ax.plot(misfit, colour, linewidth=0.8)
    spectra.set(title="Mean spectra", xlabel="energy (keV)", ylabel="share per keV")
    spectra.legend()
    title = "Mean energy" if shifts is None else "Thresholds, in the middle row"
    cells.set(title=title, xlabel="column", ylabel="keV")
    for ax, model in (before, "guess"), (after, "fit"):
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(title=f"Slabs less the {model}", xlabel="column", ylabel="mean −ln(I/I₀)")
    return figure
