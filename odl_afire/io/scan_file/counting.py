"""The keys of a photon-counting detector, and the slabs that calibrate one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...physics import CountingDetector
from .. import limits
from ..keys import KEYS
from ..readers.counters import flat_counts, less_the_next
from ..readers.projections import Projections
from ..readers.sources import open_array, read_values
from ..sections import ENERGY, LENGTH, Section

if TYPE_CHECKING:
    from ...sinogram.counters import EvenColumns

_SENSORS = {"cdte": "CdTe", "czt": "CZT", "si": "Si"}
_MM_PER_CM = 10
#: What says where the views of a scan are, which the pictures of slabs are not.
_VIEW_KEYS = "rotation", "angle_step", "angles", "views"


def read_thresholds(spectrum: Section) -> list[float]:
    """The rising `thresholds` in keV, or none."""
    if "thresholds" not in spectrum:
        return []
    found = [each.quantity("thresholds", ENERGY) for each in spectrum.each("thresholds")]
    if not 0 < len(found) <= limits.CHANNELS or np.any(np.diff([0, *found]) <= 0):
        raise spectrum.error(
            "thresholds", f'expected 1 to {limits.CHANNELS} rising energies: ["25 keV", "60 keV"]'
        )
    return found


def bin_names(thresholds: list[float]) -> list[str]:
    """What the channels are called where no [[channel]] names them."""
    pairs = zip(thresholds, thresholds[1:])
    return [*(f"{low:g}-{high:g} keV" for low, high in pairs), f"from {thresholds[-1]:g} keV"]


def read_detector(spectrum: Section) -> CountingDetector:
    """An ideal detector, or a typical one with this `sensor`, but for what the other keys say."""
    given: dict[str, Any] = {k: spectrum.number(k) for k in ("sharing", "escape") if k in spectrum}
    if spectrum.one_of("response", "fwhm", required=False) == "fwhm":
        given["fwhm"] = spectrum.quantity("fwhm", ENERGY)
    if "response" in spectrum:
        spectrum.forbid("sensor", "the response describes it; give its thickness as absorber")
        given["response"] = open_array(spectrum.table("response", "array", "file")).table()
    if "sensor" not in spectrum:
        spectrum.forbid("thickness", 'needs a sensor, as in sensor = "CdTe"')
        return CountingDetector(**given)
    spectrum.forbid("absorber", "the sensor is the absorber; give its thickness")
    if "thickness" in spectrum:
        given["thickness"] = spectrum.length("thickness") * _MM_PER_CM
    return CountingDetector.typical(_SENSORS[spectrum.choice("sensor", _SENSORS)], **given)


def as_bins(tables: list[Section], stored: list[Projections]) -> list[Projections]:
    """Subtract each channel from the one before, if the [data] tables say they are `cumulative`."""
    said = [table.flag("cumulative") for table in tables]
    if not any(said):
        return stored
    if not all(said) or len({each.selection for each in stored}) > 1:
        raise tables[0].error("cumulative", "holds for all channels or none, with data of one size")
    if any(each.flat is None for each in stored) or len({type(each.flat) for each in stored}) > 1:
        raise tables[0].error(
            "cumulative", "needs the counts and their flat field, in all channels"
        )
    bins = [*(less_the_next(*pair) for pair in zip(stored, stored[1:])), stored[-1]]
    if any(flat_counts(each) is None for each in bins):
        raise tables[0].error(
            "cumulative",
            "the flat field's counts must fall from each threshold to the next; if these are bins "
            "already, leave it out",
        )
    return bins


def read_even_columns(geometry: Section, columns: int) -> EvenColumns | None:
    """Interpret `module_gaps` or `column_positions`."""
    key = geometry.one_of("module_gaps", "column_positions", required=False)
    if key is None:
        return None
    from ...sinogram.counters import EvenColumns

    geometry.forbid("vectors", f"does not go with {key}; put the gaps into the data as bad_columns")
    if key == "module_gaps":
        gaps = geometry.table(key, "gaps")
        modules = np.arange(columns) // gaps.integer("every", 2, columns - 1)
        positions = np.arange(columns) + modules * gaps.number("width", least=0)
    else:
        positions = read_values(geometry.table(key, "values"), LENGTH) / geometry.length("pitch")
        if len(positions) != columns:
            raise geometry.error(key, f"{len(positions)} positions for {columns} columns")
    with geometry.blame(key):
        return EvenColumns(positions)


def read_slabs(top: Section, steps: int) -> dict[str, np.ndarray]:
    """Interpret [slabs]: each material's thickness in mm, in each of so many pictures."""
    table, layers = top.table("slabs", None), {}
    for name, value in table.values.items():
        if isinstance(value, dict):
            thickness = read_values(table.table(name, "values"), LENGTH)
        else:
            thickness = np.array([each.quantity(name, LENGTH) for each in table.each(name)])
        if len(thickness) != steps:
            raise table.error(name, f"{len(thickness)} thicknesses for {steps} pictures")
        layers[name] = thickness * _MM_PER_CM
    if "slabs" in top and not layers:
        raise top.error("slabs", 'list each material\'s thicknesses: Al = ["0 mm", "5 mm", "9 mm"]')
    return layers


def without_views(geometry: Section) -> None:
    """Let the pictures of slabs pass for views, whatever a copied [geometry] says of those."""
    for key in _VIEW_KEYS:
        geometry.used.add(geometry.name(key))
        geometry.used.update(f"{geometry.name(key)}.{part}" for part in KEYS["angles"])
    kept = {
        k: v for k, v in geometry.values.items() if k not in _VIEW_KEYS and not geometry.is_auto(k)
    }
    geometry.values = kept | {"rotation": "360 deg"}
