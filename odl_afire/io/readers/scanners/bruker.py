"""Bruker SkyScan scans: a .log file, and numbered pictures that are already flat-fielded."""

import math
from pathlib import Path

from . import laboratory
from .record import Record, distances, number, panel, pitches, seen_from_behind, turning
from .settings import Settings

_MAIN = "Acquisition"
# The source's direction around the object, which itself turns counterclockwise for "CC".
_DIRECTIONS = {"CC": -1, "CCW": -1, "CW": 1}


def recognises(path: Path, text: str) -> bool:
    return "[acquisition]" in text and "object to source" in text


def read(path: Path) -> Record:
    file, record = Settings(path), Record("Bruker SkyScan", path)
    if (trajectory := file.text(_MAIN, "Scanning Trajectory")).upper() not in ("", "ROUND"):
        raise ValueError(f"{path} has the trajectory {trajectory!r}; init reads only round scans")
    columns, rows = (file.count(_MAIN, f"Number of {cells}") for cells in ("Columns", "Rows"))
    to_axis, to_detector = (
        file.positive(_MAIN, f"{x} to Source (mm)") for x in ("Object", "Camera")
    )
    # The calibrated size at the axis, which has the binning in it. The camera's own is nominal.
    size = file.positive(_MAIN, "Scaled Image Pixel Size (um)")
    size = size if size > 0 else file.positive(_MAIN, "Image Pixel Size (um)")
    pitch = size * to_detector / to_axis
    direction = file.text(_MAIN, "Rotation Direction").upper()
    step = file.number(_MAIN, "Rotation Step (deg)") * _DIRECTIONS.get(direction, math.nan)
    line = file.number(_MAIN, "Optical Axis (line)")
    record.geometry = {
        **panel((columns, rows), "Number of Columns and Rows"),
        **pitches((pitch, pitch), "um", "Image Pixel Size, magnified"),
        **distances(to_axis, to_detector, "mm", "Object to Source, Camera to Source"),
        **seen_from_behind(),
        **turning(step, 0, f"Rotation Step, and Rotation Direction {direction}"),
        "offset": ("auto", "the log does not place the axis"),
        "row_offset": (
            number(line - (rows - 1) / 2, "0, if the source faces the middle row"),
            "Optical Axis, assumed to count from the bottom",
        ),
    }
    _describe_data(file, record)
    kvp, filters = file.positive(_MAIN, "Source Voltage (kV)"), file.text(_MAIN, "Filter")
    laboratory.describe_tube(record, kvp, filters, "Source Voltage, Filter")

    if abs(line - rows / 2) > 1:
        record.notes.append(
            "the optical axis is assumed to count from the bottom row; if slices far from the "
            "middle are distorted, negate row_offset"
        )
    if (parts := file.number(_MAIN, "Number of connected scans", 1)) > 1:
        record.notes.append(f"this is one of {parts:g} connected scans; the others are left out")
    if file.text(_MAIN, "Camera Offset").upper().startswith("ON"):
        record.notes.append("the camera was offset; check that columns is the pictures' width")
    if file.text(_MAIN, "TS modified according to"):
        record.notes.append("NRecon's corrections for thermal shifts are not applied")
    return record


def _describe_data(file: Settings, record: Record) -> None:
    prefix, folder = file.text(_MAIN, "Filename Prefix") or file.path.stem, file.path.parent
    above = folder.resolve().parent  # NRecon copies the log into a folder below the scan's
    if not laboratory.find_pictures(folder, prefix) and laboratory.find_pictures(above, prefix):
        folder = above
    views = file.count(_MAIN, "Number of Files")
    if len(laboratory.find_pictures(folder, prefix)) == views - 1:
        record.notes.append(f"the log counts {views:g} files, and the {views - 1:g} found are used")
        views -= 1
    digits = min(int(file.number(_MAIN, "Filename Index Length", 4)), 12)
    laboratory.describe_pictures(record, folder, prefix, views, first=0, digits=digits)
    is_flat = file.text(_MAIN, "Flat Field Correction").upper().startswith("ON")
    level = file.positive(_MAIN, "Reference Intensity") if is_flat else math.nan
    record.data |= laboratory.white_level(level, "Reference Intensity")
