"""The spectra that a scan file describes."""

import math
import warnings

import numpy as np

from ...physics import Spectrum
from .. import limits
from ..readers.sources import is_text, open_array, read_values
from ..sections import ANGLE, ENERGY, LENGTH, Section
from .counting import read_detector, read_thresholds

_MM_PER_CM = 10
#: Fewer energies are taken for separate lines, whose spacing means nothing.
_FEWEST_BINS = 8
_COUNTER_KEYS = "response fwhm sensor thickness sharing escape"
_TEXT_KEYS = "unit column energy_column per decimal encoding"


def read_spectrum(
    section: Section, columns: int, position: int, channels: int
) -> tuple[Spectrum, str]:
    """Interpret [spectrum], and return the detected spectrum and the kind of detector."""
    source = section.one_of("kvp", "file", "energy")
    if "detector" not in section and source == "file":
        raise section.error(
            "detector",
            'missing; say "integrating" or "counting" if the file holds photons, or "included" '
            "if it holds what the detector weighs",
        )
    default = "counting" if "window" in section or "thresholds" in section else "integrating"
    detector = section.choice("detector", ("integrating", "counting", "included"), default)
    if detector == "included":
        section.forbid(
            "kvp absorber response fwhm sensor sharing escape",
            'does not go with detector = "included"',
        )
    with section.blame():
        if source != "kvp":
            section.forbid("anode anode_angle inherent", "only for a tube, given by kvp")
        if source == "file":
            spectrum = _from_file(section, columns, position, channels)
        else:
            section.forbid(f"dataset energies index {_TEXT_KEYS}", "only for a file")
            line = section.quantity("energy", ENERGY, None)
            spectrum = _tube(section) if line is None else Spectrum([line], [1])
        spectrum = spectrum.filtered(_layers(section, "filters", columns))
        if (key := section.one_of("window", "thresholds", required=False)) == "window":
            spectrum = _windowed(spectrum, section)
        elif key:
            spectrum = _own_bin(spectrum, section, position, channels)
        else:
            section.forbid(_COUNTER_KEYS, "needs a window, or thresholds")
        if detector != "included":
            spectrum = spectrum.detected(detector, _layers(section, "absorber", columns))
    return spectrum, detector


def _tube(section: Section) -> Spectrum:
    return Spectrum.tube(
        section.number("kvp"),
        anode=section.text("anode", "W"),
        anode_angle=math.degrees(section.quantity("anode_angle", ANGLE, math.radians(12))),
        inherent=section.quantity("inherent", LENGTH, 0.25) * _MM_PER_CM,
        detector="counting",
    )


def _from_file(section: Section, columns: int, position: int, channels: int) -> Spectrum:
    if is_text(section):
        section.forbid("dataset energies index shape", "only for an array file")
        if section.is_own("frames") or not section.is_own("file"):
            section.forbid("frames", "only for an array file; a text table is read whole")
        return Spectrum.from_file(section.path(), **section.text_options())
    section.forbid("unit column energy_column decimal encoding", "only for a text table")
    section.get("energies", dict, 'their list, as in { dataset = "energies", unit = "keV" }')
    energies = read_values(section.beside("energies", "values"), ENERGY)

    weights = open_array(section).table()
    if weights.shape[-1:] != energies.shape:
        weights = weights.T
    per_channel = weights.ndim == 3 or (weights.ndim == 2 and len(weights) != columns)
    if per_channel and len(weights) <= limits.CHANNELS:
        weights = _own_weights(section, weights, energies, position, channels)
    if weights.shape not in (energies.shape, (columns, energies.size)):
        raise ValueError(
            f"expected weights for {energies.size} energies, or for each of {columns} columns "
            f"too, got shape {weights.shape}"
        )
    return _binned(section, Spectrum(energies, weights))


def _own_weights(
    section: Section, rows: np.ndarray, energies: np.ndarray, position: int, channels: int
) -> np.ndarray:
    """Take a channel's row of an array, in which one row may be the energies themselves."""

    def are_energies(row: np.ndarray) -> bool:
        units = ENERGY.values() if row.shape == energies.shape else ()
        return any(np.allclose(row * unit, energies, rtol=1e-5) for unit in units)

    if "index" not in section and len(others := [r for r in rows if not are_energies(r)]) < len(
        rows
    ):
        return others[0] if len(others) == 1 else section.pick(others, position, channels)
    if are_energies(row := section.pick(rows, position, channels)):
        raise section.error("index", "chooses the energies themselves, not their weights")
    return row


def _binned(section: Section, spectrum: Spectrum) -> Spectrum:
    """Apply `per` to an array's weights, which matters where the energies are spaced unevenly."""
    per = section.choice("per", ("bin", "kev"), None)
    energies, used = spectrum.energies, np.flatnonzero(spectrum.by_cell.any(axis=0))
    if per == "bin" or len(used) < (2 if per else _FEWEST_BINS):
        return spectrum
    widths = np.ones_like(energies)
    widths[used[0] : used[-1] + 1] = np.gradient(energies[used[0] : used[-1] + 1])
    density = Spectrum(energies, spectrum.weights * widths)
    if per:
        return density
    as_bins, as_density = np.mean(spectrum.mean_energy), np.mean(density.mean_energy)
    if abs(as_density / as_bins - 1) > 0.002:
        warnings.warn(
            f"{section.name('file')}: the energies are spaced unevenly, and the weights were taken "
            f"as each bin's total, with a mean of {as_bins:.1f} keV; per keV it would be "
            f'{as_density:.1f}. Say which they are with per = "bin" or per = "keV"',
            stacklevel=2,
        )
    return spectrum


def _layers(section: Section, key: str, columns: int) -> dict[str, np.ndarray | float]:
    """Read thicknesses by material, in mm: one each, or a bowtie's one per column."""
    table = section.table(key, None)
    layers: dict[str, np.ndarray | float] = {}
    for name, value in table.values.items():
        if isinstance(value, dict):
            thickness = read_values(table.table(name, "values"), LENGTH)
            if len(thickness) != columns:
                raise table.error(name, f"{len(thickness)} thicknesses for {columns} columns")
        else:
            thickness = table.quantity(name, LENGTH)
        layers[name] = thickness * _MM_PER_CM
    return layers


def _windowed(spectrum: Spectrum, section: Section) -> Spectrum:
    edges = [edge.quantity("window", ENERGY) for edge in section.each("window", 2)]
    if edges[0] >= edges[1]:
        raise section.error("window", 'expected a lower and an upper edge: ["60 keV", "90 keV"]')
    weights = spectrum.by_cell.min(axis=0)
    if weights[spectrum.energies >= edges[1]].sum() < 1e-9:
        del edges[1]  # a bin above it would be empty, which `bins` refuses
    return spectrum.bins(edges, read_detector(section))[0][0]


def _own_bin(spectrum: Spectrum, section: Section, position: int, channels: int) -> Spectrum:
    if len(thresholds := read_thresholds(section)) != channels:
        raise section.error("thresholds", f"{len(thresholds)} of them for {channels} channels")
    return spectrum.bins(thresholds, read_detector(section))[0][position]
