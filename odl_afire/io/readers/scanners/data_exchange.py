"""Data Exchange, the HDF5 layout of the Advanced Photon Source and of TomoPy."""

import math
from pathlib import Path

from . import beamline
from .laboratory import white_level
from .record import Record

_AXES = {"theta": "view", "y": "slice", "x": "column"}
# The detector's own pixel_size is left alone: the optics magnify it.
_PIXELS = (
    "detector/actual_pixel_size_{}",
    "detection_system/objective/resolution",
    "objective/resolution",
)


def recognises(path: Path, text: str) -> bool:
    with beamline.opened(path) as file:
        return "exchange/data" in file


def read(path: Path) -> Record:
    record = Record("Data Exchange", path)
    with beamline.opened(path) as file:
        data = file.get("exchange/data")
        order = "" if data is None else beamline.text_of(data.attrs.get("axes", ""))
        axes = [_AXES.get(name.strip(), "") for name in (order or "theta:y:x").split(":")]
        if sorted(axes) != sorted(_AXES.values()) or (data is not None and data.ndim != 3):
            raise ValueError("exchange/data must have the three axes theta, y and x")
        if data is None:
            record.notes.append("the projections that it links to are not there yet")
        record.data = {"file": (path, ""), "dataset": ("exchange/data", ""), "axes": (axes, "")}
        record.data |= white_level(math.nan, "")
        for key, name in (("flat", "exchange/data_white"), ("dark", "exchange/data_dark")):
            if name in file:
                record.data[key] = {"dataset": name}, "its frames are averaged"

        instrument = file.get("measurement/instrument", {})
        across, up = (beamline.microns(instrument, *(p.format(a) for p in _PIXELS)) for a in "xy")
        beamline.describe_beam(
            record,
            math.nan if data is None else data.shape[axes.index("column")],
            (across, up),
            beamline.kev(instrument, "monochromator/energy"),
            beamline.angles(file.get("exchange/theta"), slice(None), record.notes),
        )
    return record
