"""Nikon (X-Tek) scans: an .xtekct file, an optional log of angles, and numbered TIFFs.

Directions and signs are those of CIL's reader. The table turns clockwise, seen from above.
"""

import math
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ....physics import read_angles
from ...sections import LENGTH
from . import laboratory
from .record import (
    Record,
    Table,
    distances,
    listed_angles,
    number,
    panel,
    per_view,
    pitches,
    quantity,
    seen_from_behind,
    turning,
)
from .settings import Settings, beside

_MAIN = "XTekCT"
# A detector that faces the axis so poorly that its corners move by more needs vectors.
_TOLERATED_PIXELS = 0.25


def recognises(path: Path, text: str) -> bool:
    return "[xtekct]" in text


def read(path: Path) -> Record:
    file, record = Settings(path), Record("Nikon", path)
    views = file.count(_MAIN, "Projections")
    if path.suffix.lower() == ".xtekhelix":
        raise ValueError(f"{path} is a helical scan, whose geometry init does not read")
    record.geometry = _geometry(file, views, record.notes)

    name = file.text(_MAIN, "InputName") or file.text(_MAIN, "Name") or path.stem
    folder = path.parent / file.text(_MAIN, "InputFolderName").replace("\\", "/")
    prefix = name + (file.text(_MAIN, "InputSeparator") or "_")
    digits = int(file.number(_MAIN, "InputDigits", 4))
    laboratory.describe_pictures(record, folder, prefix, views, first=1, digits=min(digits, 12))
    record.data |= laboratory.white_level(file.positive(_MAIN, "WhiteLevel"), "WhiteLevel")

    mm, material = file.number("CTPro", "Filter_ThicknessMM"), file.text("CTPro", "Filter_Material")
    filters = f"{material} {mm:f}".rstrip("0").rstrip(".") + " mm" if mm >= 0 else material
    kvp = file.positive("Xrays", "XraykV")
    laboratory.describe_tube(record, kvp, filters, "XraykV, Filter_Material and its thickness")
    return record


def _geometry(file: Settings, views: float, notes: list[str]) -> Table:
    unit = file.text(_MAIN, "Units").lower() or "mm"
    if unit not in LENGTH:
        raise ValueError(f"{file.path}: Units is {unit!r}; expected one of {', '.join(LENGTH)}")
    cells = np.array([file.count(_MAIN, f"DetectorPixels{axis}") for axis in "XY"])
    pitch = np.array([file.positive(_MAIN, f"DetectorPixelSize{axis}") for axis in "XY"])
    shift = np.array([file.number(_MAIN, f"DetectorOffset{axis}", 0) for axis in "XY"])
    to_axis, to_detector = (file.positive(_MAIN, f"SrcTo{end}") for end in ("Object", "Detector"))

    # Older files place the axis by where it meets the detector's top and bottom.
    top, bottom = (file.number(_MAIN, f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    aside = file.number(_MAIN, "ObjectOffsetX", (top + bottom) / 2 * to_axis / to_detector)
    roll = file.number(
        _MAIN, "ObjectRoll", np.degrees(np.arctan2(bottom - top, (cells * pitch)[1]))
    )
    lean = file.number(_MAIN, "ObjectTilt", 0)

    start = file.number(_MAIN, "InitialAngle", 0) - 180
    step = file.number(_MAIN, "AngularStep")
    turns, origin = _logged_turns(file, views, step, notes)
    table = panel(*cells, "DetectorPixelsX and Y")

    slant = math.hypot(aside / to_axis, math.radians(lean))
    if slant * ((cells * pitch / 2) ** 2 / pitch).max() / to_detector > _TOLERATED_PIXELS:
        turns = step * np.arange(views if views > 0 else 0) if turns is None else turns
        if turns.size and np.isfinite(turns).all():
            parts = [[0, -to_axis, 0], [-shift[0], to_detector - to_axis, shift[1]]]
            parts = np.vstack(
                [np.add(parts, [aside, 0, 0]), [[-pitch[0], 0, 0], [0, 0, -pitch[1]]]]
            )
            vectors = _turned(parts * 10 * LENGTH[unit], roll, lean, start + turns)
            return table | per_view(vectors, "view by view, as the detector does not face the axis")
        notes.append("the detector's slant, from ObjectOffsetX and ObjectTilt, is left out")
        turns = None

    # The ray that meets the axis at right angles sets the angle and both offsets.
    start += math.degrees(math.atan2(aside, to_axis)) if math.isfinite(aside / to_axis) else 0
    cos, sin = math.cos(math.radians(roll)), math.sin(math.radians(roll))
    foot = aside * to_detector / to_axis * cos
    offset, row_offset = (shift[0] - foot * cos) / pitch[0], (foot * sin - shift[1]) / pitch[1]
    table |= pitches(*pitch, unit, "DetectorPixelSizeX")
    table |= distances(to_axis, to_detector, unit, "SrcToObject, SrcToDetector")
    table |= seen_from_behind()
    table |= (
        turning(step, start, "AngularStep")
        if turns is None
        else listed_angles(start + turns, origin)
    )
    table["offset"] = (
        number(round(offset, 4), "columns, or 'auto'"),
        "from the centre of rotation, in columns",
    )
    table["row_offset"] = number(round(row_offset, 4), "0, if the source faces the middle row"), ""
    table["tilt"] = quantity(roll, "deg", "the detector's turn in its plane"), "the axis's roll"
    if aside == roll == 0:
        if file.number(_MAIN, "AutomaticCentreOfRotation", 0):
            table["offset"] = table["tilt"] = "auto", "the file leaves this to the reconstruction"
        else:
            notes.append(
                "the centre of rotation is exactly 0, which often means that it was never "
                'measured; if so, set offset = "auto" and tilt = "auto"'
            )
    return table


def _turned(parts: np.ndarray, roll: float, lean: float, degrees: np.ndarray) -> np.ndarray:
    """Stand the axis upright, and turn the first view's four vectors about it."""
    parts = Rotation.from_euler("yx", [roll, -lean], degrees=True).apply(parts, inverse=True)
    turns = Rotation.from_euler("z", degrees[:, None], degrees=True).as_matrix()
    return parts @ turns.swapaxes(1, 2)


def _logged_turns(
    file: Settings, views: float, step: float, notes: list[str]
) -> tuple[np.ndarray | None, str]:
    """Return how far each view is from the first, in degrees, if the scanner logged it."""
    names = file.path.stem, file.text(_MAIN, "InputName"), file.text(_MAIN, "Name"), ""
    log = beside(file.path, *(name + end for name in names for end in (".ang", "_ctdata.txt")))
    if log is None or not views > 1:
        return None, ""
    angles = np.degrees(read_angles(log, "deg"))
    if not views <= len(angles) <= views + 1:
        notes.append(f"{log.name} is not used: it has {len(angles)} angles for {views:g} views")
        return None, ""
    turns = np.unwrap(angles[: int(views)] - angles[0], period=360)
    if step * turns[-1] < 0:
        notes.append(f"{log.name} counts against AngularStep, whose direction is taken")
        turns = -turns
    return turns, log.name
