"""Interpreting [dicom]: what a DICOM series says of the exposure, and no reconstruction needs."""

import math
from datetime import datetime
from typing import Any

from ..sections import ENERGY, LENGTH, Section
from .counting import read_thresholds

_MM = {unit: 10 * factor for unit, factor in LENGTH.items()}
_MS = {"ms": 1.0, "s": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3}
_UNITS = {
    "tube_current": {"mA": 1.0, "A": 1e3, "uA": 1e-3, "µA": 1e-3, "μA": 1e-3},
    "exposure_time": _MS,
    "revolution_time": {"s": 1.0, "min": 60.0, "ms": 1e-3},
    "focal_spot": _MM,
    "table_height": _MM,
    "collimation": _MM,
}


def read_acquisition(dicom: Section, spectrum: Section, position: int) -> dict[str, Any]:
    """Collect what is known of the exposure of a channel, in mA, ms, mm, and s for a turn."""
    known = {key: dicom.quantity(key, units) for key, units in _UNITS.items() if key in dicom}
    for key, value in known.items():
        if value <= 0 and key != "table_height":
            raise dicom.error(key, f"must be positive, got {dicom.values[key]!r}")
    for table in (spectrum, dicom):
        if "kvp" in table:
            known["kvp"] = float(table.number("kvp", least=1))
    if "filter_type" in dicom:
        known["filter_type"] = dicom.text("filter_type")
    if "filter_material" in dicom:
        known["filter_material"] = [
            m.text("filter_material") for m in dicom.each("filter_material")
        ]
    if "detector_type" in dicom:
        known["detector_type"] = dicom.choice(
            "detector_type", ("integrating", "multilayer", "counting")
        )
    if "started" in dicom:
        started = dicom.get("started", (datetime, str), "a time such as 2024-05-17 14:30:00")
        with dicom.blame("started"):
            known["started"] = datetime.fromisoformat(str(started).strip())
    filters = spectrum.table("filters", None)
    if flat := [name for name, value in filters.values.items() if isinstance(value, str)]:
        known["filters"] = {name: filters.quantity(name, _MM) for name in flat}
    if "window" in spectrum:
        known["window"] = tuple(e.quantity("window", ENERGY) for e in spectrum.each("window", 2))
    elif thresholds := read_thresholds(spectrum):
        known["window"] = tuple([*thresholds, math.inf][position : position + 2])
    return known
