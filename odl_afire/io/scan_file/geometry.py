"""The geometry and the image grid of a scan, as plain values that can be pickled and compared."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import odl_afire as af

from ...physics import read_angles
from .. import limits
from ..readers.sources import is_text, read_values
from ..sections import ANGLE, LENGTH, Section

_DEFAULT_PIXELS_AT_MOST = 2048


@dataclass(frozen=True)
class Geometry:
    """One channel's rays, in cm and rad, with views and columns in the order of its file."""

    angles: np.ndarray
    columns: int
    pitch: float
    offset: float
    reverse_columns: bool
    source_to_axis: float | None = None  # None for a parallel beam
    source_to_detector: float | None = None
    curved: bool = False

    def to_odl(self) -> Any:
        """Build ODL's geometry, whose views and columns are those of `arrange`."""
        _, angles = af.sort_views(self.angles)
        offset = -self.offset if self.reverse_columns else self.offset
        if self.source_to_axis is None or self.source_to_detector is None:
            return af.parallel_geometry(angles, self.columns, self.pitch, offset)
        distances = self.source_to_axis, self.source_to_detector
        return af.fan_geometry(angles, self.columns, self.pitch, *distances, offset, self.curved)

    def arrange(self, sinogram: np.ndarray) -> np.ndarray:
        """Put a (views, columns) array of the file into ODL's order."""
        order, _ = af.sort_views(self.angles)
        return np.ascontiguousarray(self.arrange_columns(sinogram[order], axis=1))

    def arrange_columns(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        return np.flip(values, axis) if self.reverse_columns else values

    def estimate_offset(self, arranged: np.ndarray) -> float:
        """Estimate `offset` from a sinogram over a full turn, in ODL's order."""
        from ...calibration import estimate_offset

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            offset = estimate_offset(arranged, self.to_odl())
        if any("opposite direction" in str(warning.message) for warning in caught):
            warnings.warn(  # the same advice, in the scan file's terms
                "the data fit the opposite direction of rotation far better: in [geometry], "
                "negate the angles or else switch reverse_columns",
                stacklevel=2,
            )
        return round(-offset if self.reverse_columns else offset, 2)

    def distance_from_axis(self, columns: float) -> float:
        """How far from the axis the ray passes that lands `columns` from the central one."""
        position = columns * self.pitch
        if self.source_to_axis is None or self.source_to_detector is None:
            return position
        slope = position / self.source_to_detector
        return self.source_to_axis * math.sin(slope if self.curved else math.atan(slope))

    @property
    def field_of_view(self) -> float:
        """The diameter of the circle that the rays reach."""
        return 2 * self.distance_from_axis(self.columns / 2 + abs(self.offset))


@dataclass(frozen=True)
class Grid:
    """Where the pixels are. Each pair is (x, y), and lengths are in cm."""

    shape: tuple[int, int]
    pixel_size: tuple[float, float]
    centre: tuple[float, float] = (0.0, 0.0)
    slice_spacing: float | None = None
    first_slice: int = 0

    @property
    def width(self) -> np.ndarray:
        return np.multiply(self.shape, self.pixel_size)

    def space(self, dtype: Any = "float32") -> Any:
        """Build the ODL space of one image."""
        from odl.core.discr import uniform_discr

        half = self.width / 2
        return uniform_discr(self.centre - half, self.centre + half, self.shape, dtype=dtype)


def read_columns(section: Section) -> int:
    return section.integer("columns", 2, limits.COLUMNS)


def read_geometry(section: Section, views: int, taken: slice) -> Geometry:
    """Interpret [geometry] for a file of `views` views, of which the channel has `taken`."""
    columns = read_columns(section)
    offset = 0.0 if wants_offset_estimate(section) else section.number("offset", 0.0)
    if abs(offset) > columns / 2:
        raise section.error("offset", f"{offset} columns puts the axis beside the detector")
    angles = _read_angles(section, views)[taken]
    if len(angles) < 2:
        raise section.error("", f"a channel needs at least 2 views, got {len(angles)}")
    common = angles, columns, section.length("pitch"), offset, section.flag("reverse_columns")
    if section.choice("type", ("fan", "parallel")) == "parallel":
        fan_keys = "detector source_to_axis source_to_detector axis_to_detector"
        section.forbid(fan_keys, 'only for type = "fan"')
        return Geometry(*common)

    source = section.length("source_to_axis")
    if section.one_of("source_to_detector", "axis_to_detector") == "source_to_detector":
        detector = section.length("source_to_detector")
    else:
        detector = source + section.quantity("axis_to_detector", LENGTH)
    if detector < source:
        raise section.error("", "the detector is nearer to the source than the axis is")
    curved = section.choice("detector", ("flat", "curved"), "flat") == "curved"
    geometry = Geometry(*common, source, detector, curved)
    if curved and columns * geometry.pitch >= math.pi * detector:
        raise section.error("pitch", "the curved detector spans over 180 deg; check the units")
    return geometry


def wants_offset_estimate(section: Section) -> bool:
    offset = section.get("offset", (int, float, str), 'a number of columns, or "auto"', 0)
    if isinstance(offset, str) and offset.strip().lower() != "auto":
        raise section.error("offset", f'expected "auto" or columns without quotes, got {offset!r}')
    return isinstance(offset, str)


def _read_angles(section: Section, views: int) -> np.ndarray:
    if section.integer("views", 2, limits.VIEWS, views) != views:
        raise section.error("views", f"is {section.values['views']}, but the data have {views}")
    key = section.one_of("rotation", "angle_step", "angles") or ""
    if key == "angles":
        angles = _listed_angles(section.table("angles", "angles", shorthand="file"))
        if len(angles) != views:
            raise section.error(key, f"lists {len(angles)} angles, but the data have {views} views")
    else:
        angles = (
            np.arange(views) * section.quantity(key, ANGLE) / (views if key == "rotation" else 1)
        )
    span = np.ptp(angles)
    if not np.radians(15) < span < 10 * 2 * np.pi:
        raise section.error(
            key, f"the views span {np.degrees(span):.4g} deg; are degrees and radians mixed up?"
        )
    return angles + section.quantity("angle_offset", ANGLE, 0.0)


def _listed_angles(section: Section) -> np.ndarray:
    if "file" not in section or not is_text(section):
        section.forbid("column decimal encoding", "only for a text file")
        return read_values(section, ANGLE)
    section.forbid("values dataset shape byte_order header_bytes", "not for a text file")
    with section.blame():
        return read_angles(section.path(), **section.text_options())


def read_grid(section: Section, geometries: list[Geometry]) -> Grid:
    """Interpret [grid]. By default it covers the field of view at the detector's resolution."""
    most = limits.PIXELS_PER_SIDE

    def pair(key: str, read: Any) -> Any:
        return np.array([read(item) for item in section.each(key, 2)]) if key in section else None

    pixels = pair("pixels", lambda item: item.integer("pixels", 2, most))
    width = pair("width", lambda item: item.length("width"))
    size = pair("pixel_size", lambda item: item.length("pixel_size"))
    centre = pair("centre", lambda item: item.quantity("centre", LENGTH))
    if pixels is not None and size is not None:
        section.forbid("width", "give at most two of pixels, width and pixel_size")
    else:
        if width is None:
            width = np.full(2, max(geometry.field_of_view for geometry in geometries))
        if pixels is None and size is None:
            finest = min(geometry.distance_from_axis(1) for geometry in geometries)
            size = np.full(2, max(finest, width.max() / _DEFAULT_PIXELS_AT_MOST))
        if pixels is None:
            pixels = np.ceil(width / size - 1e-6)
        else:
            size = width / pixels
    if pixels.min() < 2 or pixels.max() > most:
        raise section.error(
            "", f"{pixels[0]:.0f} x {pixels[1]:.0f} pixels; each side must have from 2 to {most}"
        )
    x, y = (0.0, 0.0) if centre is None else centre.tolist()
    grid = Grid((int(pixels[0]), int(pixels[1])), (float(size[0]), float(size[1])), (x, y))
    field = max(geometry.field_of_view for geometry in geometries)
    if not field / 8 < grid.width.max() < field * 8 or math.hypot(x, y) > field:
        raise section.error(
            "",
            f"the grid is {grid.width.max():.4g} cm wide at ({x:g}, {y:g}) cm and the field of "
            f"view {field:.4g} cm; the grid must hold the whole object, so check the units",
        )
    return grid
