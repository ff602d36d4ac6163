"""The spectra and materials that a scan file describes."""

import math

import numpy as np

from ...physics import Material, Spectrum
from .. import limits
from ..readers.sources import is_text, open_array, read_values
from ..sections import ANGLE, ENERGY, LENGTH, Section

_MM_PER_CM = 10
_TEXT_KEYS = "unit column energy_column per decimal encoding"


def read_spectrum(
    section: Section, columns: int, position: int, channels: int
) -> tuple[Spectrum, str]:
    """Interpret [spectrum], and return the detected spectrum and the kind of detector."""
    from_tube = section.one_of("kvp", "file") == "kvp"
    if "detector" not in section and not from_tube:
        raise section.error(
            "detector",
            'missing; say "integrating" or "counting" if the file holds photons, or "included" '
            "if it holds what the detector weighs",
        )
    default = "counting" if "window" in section else "integrating"
    detector = section.choice("detector", ("integrating", "counting", "included"), default)
    if detector == "included":
        section.forbid("kvp absorber response fwhm", 'does not go with detector = "included"')
    with section.blame():
        spectrum = _tube(section) if from_tube else _from_file(section, columns, position, channels)
        spectrum = spectrum.filtered(_layers(section, "filters", columns))
        if "window" in section:
            spectrum = _windowed(spectrum, section)
        else:
            section.forbid("response fwhm", "needs a window")
        if detector != "included":
            spectrum = spectrum.detected(detector, _layers(section, "absorber", columns))
    return spectrum, detector


def _tube(section: Section) -> Spectrum:
    section.forbid(f"dataset energies index {_TEXT_KEYS}", "only for a file")
    return Spectrum.tube(
        section.number("kvp"),
        anode=section.text("anode", "W"),
        anode_angle=math.degrees(section.quantity("anode_angle", ANGLE, math.radians(12))),
        inherent=section.quantity("inherent", LENGTH, 0.25) * _MM_PER_CM,
        detector="counting",
    )


def _from_file(section: Section, columns: int, position: int, channels: int) -> Spectrum:
    section.forbid("anode anode_angle inherent", "only for a tube, given by kvp")
    if is_text(section):
        section.forbid("dataset energies index shape", "only for an array file")
        return Spectrum.from_file(section.path(), **section.text_options())
    section.forbid(_TEXT_KEYS, "only for a text table")
    section.get("energies", dict, 'their list, as in { dataset = "energies", unit = "keV" }')
    energies = read_values(section.beside("energies", "values"), ENERGY)

    weights = open_array(section).table()
    if weights.shape[-1:] != energies.shape:
        weights = weights.T
    per_channel = weights.ndim == 3 or (weights.ndim == 2 and len(weights) != columns)
    if per_channel and len(weights) <= limits.CHANNELS:
        weights = section.pick(weights, position, channels)
    if weights.shape not in (energies.shape, (columns, energies.size)):
        raise ValueError(
            f"expected weights for {energies.size} energies, or for each of {columns} columns "
            f"too, got shape {weights.shape}"
        )
    return Spectrum(energies, weights)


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
    weights = np.atleast_2d(spectrum.weights).min(axis=0)
    if weights[spectrum.energies >= edges[1]].sum() < 1e-9:
        del edges[1]  # a bin above it would be empty, which `bins` refuses
    response = None
    if section.one_of("response", "fwhm", required=False) == "response":
        response = open_array(section.table("response", "array", shorthand="file")).table()
    bins, _ = spectrum.bins(edges, response, fwhm=section.quantity("fwhm", ENERGY, 0.0))
    return bins[0]


def read_materials(top: Section) -> tuple[Material, ...]:
    """Interpret `materials`: a list of names and of tables."""
    top.get("materials", list, 'a list such as materials = ["water", "bone"]')
    entries = top.each("materials")
    if not 0 < len(entries) <= limits.MATERIALS:
        raise top.error("materials", f"expected 1 to {limits.MATERIALS}, got {len(entries)}")
    return tuple(_material(entry.table("materials", "material", "name")) for entry in entries)


def _material(section: Section) -> Material:
    kind = section.one_of("file", "formula", "mixture", required=False)
    name, density = section.text("name", None), section.number("density", None, least=0)
    if kind != "file":
        section.forbid(_TEXT_KEYS, "only for a material read from a file")
    with section.blame():
        if kind == "file":
            options = section.text_options()
            return Material.from_file(section.path(), name=name, density=density, **options)
        if kind == "formula":
            return Material.from_formula(section.text("formula"), density, name=name)
        if kind == "mixture":
            parts = section.table("mixture", None)
            masses = {part: parts.number(part, least=0) for part in parts.values}
            return Material.mixture(masses, density, name=name)
        name = section.text("name")
        if name.lower() in ("compton", "photoelectric"):
            return Material.compton() if name.lower() == "compton" else Material.photoelectric()
        named = Material.named(name)
        return named if density is None else Material.mixture({named: 1}, density, name=name)
