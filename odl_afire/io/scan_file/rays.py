"""Interpreting [geometry]."""

import math
import warnings

import numpy as np

from .. import limits
from ..keys import BUILT_FROM
from ..readers.sources import open_array
from ..sections import ANGLE, LENGTH, Section
from .angles import read_view_angles
from .cone import ConeGeometry
from .geometry import Geometry
from .vectors import VectorGeometry

_TYPES = ("fan", "parallel", "cone", "helical")
_LARGEST_TILT = math.radians(30)
#: A shared offset or tilt only repeats that of the vectors if they differ by less than this share.
_SAME_MOVE = 0.2


def read_cells(section: Section) -> tuple[int, int | None]:
    """The detector's columns, and its rows unless it scans planes."""
    kind = section.choice("type", _TYPES)
    if kind == "fan":
        section.forbid("rows", 'a fan has one row; set type = "cone"')
    columns = section.integer("columns", 2, limits.COLUMNS)
    if kind in ("cone", "helical") or "rows" in section:
        return columns, section.integer("rows", 2, limits.ROWS)
    only_with_rows = "row_pitch row_offset reverse_rows tilt feed height vectors"
    section.forbid(only_with_rows, 'only for a detector with rows, as of type = "cone"')
    return columns, None


def read_geometry(section: Section, views: int) -> Geometry:
    """Describe all the views and cells of a file. What is "auto" is left at zero."""
    kind, (columns, rows) = section.choice("type", _TYPES), read_cells(section)
    if section.integer("views", 2, limits.VIEWS, views) != views:
        raise section.error("views", f"is {section.values['views']}, but the data have {views}")
    if views < 2:
        raise section.error("", f"a channel needs at least 2 views, got {views}")
    if kind == "parallel":
        fan_keys = "detector source_to_axis source_to_detector axis_to_detector vectors feed height"
        section.forbid(fan_keys, "not for a parallel beam")
    curved = section.choice("detector", ("flat", "curved"), "flat") == "curved"
    if rows and "vectors" in section:
        return _from_vectors(section, (views, columns, rows), curved)

    heights = [0.0]
    if "height" in section:
        heights = [item.quantity("height", LENGTH) for item in section.each("height")]
    if not heights or views % len(heights):
        raise section.error("height", f"the {views} views do not make {len(heights)} equal parts")
    feed = section.quantity("feed", LENGTH) if kind == "helical" or "feed" in section else 0.0
    if feed and len(heights) > 1:
        raise section.error("height", "a helix has one; only circular scans come in parts")
    angles = read_view_angles(section, views // len(heights), bool(feed))
    pitch = section.length("pitch")
    source, detector = (None, None) if kind == "parallel" else _distances(section)
    if curved and columns * pitch >= math.pi * (detector or 0):
        raise section.error("pitch", "the curved detector spans over 180 deg; check the units")
    offset, reverse = _offset(section, columns), section.flag("reverse_columns")
    plane = angles, columns, pitch, offset, reverse, source, detector, curved
    if rows is None:
        return Geometry(*plane)
    cone = ConeGeometry(
        *plane,
        rows=rows,
        row_pitch=section.length("row_pitch", pitch),
        row_offset=_row_offset(section, rows),
        reverse_rows=section.flag("reverse_rows"),
        tilt=_tilt(section),
        feed=feed if angles[-1] > angles[0] else -feed,
        height=heights[0],
    )
    return VectorGeometry.stacked(cone, heights) if len(heights) > 1 else cone


def _tilt(section: Section) -> float:
    tilt = 0.0 if section.is_auto("tilt") else section.quantity("tilt", ANGLE, 0.0)
    if abs(tilt) > _LARGEST_TILT:
        raise section.error(
            "tilt", 'is over 30 deg; for a detector on its side, swap "row" and "column" in axes'
        )
    return tilt


def _row_offset(section: Section, rows: int) -> float:
    return _within(section, "row_offset", 4 * rows, "is far beyond the detector's rows")


def _distances(section: Section) -> tuple[float, float]:
    source = section.length("source_to_axis")
    if section.one_of("source_to_detector", "axis_to_detector") == "source_to_detector":
        detector = section.length("source_to_detector")
    else:
        detector = source + section.quantity("axis_to_detector", LENGTH)
    if detector < source:
        raise section.error("", "the detector is nearer to the source than the axis is")
    return source, detector


def _offset(section: Section, columns: int) -> float:
    if section.is_auto("offset"):
        return 0.0
    section.get("offset", (int, float), '"auto", or a number of columns without quotes', 0)
    return _within(section, "offset", columns / 2, "columns puts the axis beside the detector")


def _within(section: Section, key: str, most: float, problem: str) -> float:
    if abs(value := section.number(key, 0.0)) > most:
        raise section.error(key, f"{value} {problem}")
    return value


def _from_vectors(section: Section, shape: tuple[int, int, int], curved: bool) -> Geometry:
    # The shared [geometry] may date from before the channel had vectors, so its keys only warn.
    left = [key for key in section.values if section.is_own("vectors") and not section.is_own(key)]
    beside = " ".join(key for key in BUILT_FROM.split() if key not in left)
    section.forbid(beside, "the vectors already say this; leave it out")
    table = section.table("vectors", "vectors", shorthand="file")
    unit, array = table.unit("unit", LENGTH), open_array(table)
    if array.shape not in ((shape[0], 12), (shape[0], 4, 3)):
        raise table.error(
            "", f"expected 12 numbers for each of the {shape[0]} views, got shape {array.shape}"
        )
    vectors = array.table().reshape(-1, 4, 3) * unit
    if not (abs(vectors) < 1e9).all():
        raise table.error("", "holds a number that is not finite, or far too large")
    if "pitch" in section or "row_pitch" in section:  # the steps are then only directions
        pitch = section.length("pitch")
        lengths = np.maximum(np.linalg.norm(vectors[:, 2:], axis=-1, keepdims=True), 1e-30)
        vectors[:, 2:] *= [[pitch], [section.length("row_pitch", pitch)]] / lengths
    with table.blame():
        geometry = VectorGeometry.of(vectors, *shape[1:], curved)
    if np.ptp(geometry.angles) < math.radians(15):
        raise table.error("", "the source must turn about the z axis")
    for key in ("reverse_columns", "reverse_rows"):
        if section.values.get(key) is True and not getattr(geometry, key):
            raise section.error(
                key, "the vectors say otherwise; negate their step, or leave it out"
            )
    return geometry.moved(*_moves(section, geometry, left))


def _moves(section: Section, geometry: VectorGeometry, left: list[str]) -> list[float]:
    """The offsets and the tilt to add to vectors, without those that only repeat theirs."""
    moves = {
        "offset": _offset(section, geometry.columns),
        "row_offset": _row_offset(section, geometry.rows),
        "tilt": _tilt(section),
    }
    for key, move in moves.items():
        if key in left and abs(move - getattr(geometry, key)) < _SAME_MOVE * abs(move):
            moves[key] = 0.0
            warnings.warn(
                f"{section.name(key)} has no effect, as the vectors already have as much; leave "
                "it out, or to add it to theirs, put it beside them in the channel's geometry",
                stacklevel=2,
            )
    return list(moves.values())
