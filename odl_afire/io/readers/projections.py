"""From the arrays in a user's files to one channel's sinograms of -ln(I/I0)."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..sections import Section
from .arrays import StoredArray
from .sources import open_array

# No detector resolves a transmission of exp(-50).
_LARGEST_LINE_INTEGRAL = 50.0


@dataclass(frozen=True)
class NamedAxes:
    """A stored array with a name for each axis; "" marks an unused axis of length one."""

    array: StoredArray
    axes: tuple[str, ...]

    def size(self, axis: str) -> int:
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    def plane(self, slice_index: int, channel: int) -> np.ndarray:
        """Read one slice of one channel as (views, columns), averaging any frames."""
        fixed = {"": 0, "slice": slice_index, "channel": channel}
        part = self.array[tuple(fixed.get(axis, slice(None)) for axis in self.axes)]
        left = [axis for axis in self.axes if axis not in fixed]
        part = part.transpose([left.index(a) for a in ("frame", "view", "column") if a in left])
        return np.atleast_2d(part.mean(axis=0) if "frame" in left else part)

    def __str__(self) -> str:
        sizes = " x ".join(f"{self.size(axis)} {axis}s" for axis in self.axes if axis)
        return f"{self.array.name} ({sizes}, {self.array.dtype.name})"


@dataclass(frozen=True)
class Projections:
    """One channel's measurements, left in their files until a slice is asked for."""

    values: NamedAxes
    index: int  # along the channel axis, or the first view of an interleaved file
    views: slice
    flat: NamedAxes | float | None
    dark: NamedAxes | float
    scale: float

    @property
    def interleaved(self) -> bool:
        return self.views.step is not None

    def read(self, slice_index: int) -> np.ndarray:
        """Return -ln(I/I0) in the file's order of views and columns, NaN where unmeasured."""

        def plane(field: NamedAxes | float) -> np.ndarray | float:
            return field.plane(slice_index, self.index) if isinstance(field, NamedAxes) else field

        sinogram = self.values.plane(slice_index, self.index)
        with np.errstate(all="ignore"):
            if self.flat is None:
                sinogram = sinogram * self.scale
            else:
                dark = plane(self.dark)
                sinogram = np.log(plane(self.flat) - dark) - np.log(sinogram - dark)
        sinogram = np.where(np.isfinite(sinogram), sinogram, np.nan)[self.views]
        self._check(sinogram)
        return sinogram

    def _check(self, sinogram: np.ndarray) -> None:
        """Catch counts taken for logarithms, and the like, which would give a wrong image."""
        name, counts = self.values.array.name, self.flat is not None
        measured = np.isfinite(sinogram)
        if measured.mean() < 0.5:
            cause = "not above the dark field, in the data or the flat" if counts else "not finite"
            raise ValueError(f"{name}: {1 - measured.mean():.0%} of the rays are {cause}")
        low, high = np.percentile(sinogram[measured], [2, 98])
        found = f"{name}: -ln(I/I0) runs from {low:.3g} to {high:.3g}"
        if max(-low, high) > _LARGEST_LINE_INTEGRAL:
            raise ValueError(f"{found}; for counts give flat, for scaled logarithms give scale")
        if low < -0.2 and -low > 3 * high:
            fix = "the flat field is too dim" if counts else "for ln(I/I0) set scale = -1"
            raise ValueError(f"{found}, but is positive in matter; {fix}")
        profile = np.ma.masked_invalid(sinogram).mean(axis=0).compressed()
        if min(profile[0], profile[-1]) > 1.2 * max(profile[len(profile) // 2], 0.1):
            fix = "leave out flat if these are logarithms" if counts else "for I/I0 set flat = 1"
            warnings.warn(
                f"{name}: the detector's edges see more attenuation than its middle; {fix}",
                stacklevel=2,
            )


def open_projections(
    data: Section, columns: int, position: int, channels: int, own_flat: bool
) -> Projections:
    """Interpret the [data] table of the channel at `position` among `channels`."""
    array = open_array(data)
    axes = _given_axes(data, array, ("view", "column", "slice", "row", "channel"))
    values = NamedAxes(array, axes or _sinogram_axes(data, array, columns))
    if "view" not in values.axes or values.size("column") != columns:
        raise data.error("axes", f"expected views of {columns} columns, got {values}")
    for axis, most in (("view", limits.VIEWS), ("slice", limits.SLICES)):
        if values.size(axis) > most:
            raise data.error("", f"{values} is over the limit of {most} {axis}s")

    interleaved = data.flag("interleaved")
    if "channel" in values.axes and interleaved:
        raise data.error("interleaved", "an interleaved file has no channel axis")
    if "channel" not in values.axes and not interleaved:
        data.forbid("index", 'only for an interleaved file, or one with "channel" in its axes')
    stored = values.size("channel") if "channel" in values.axes else channels
    index = data.pick(range(stored), position, channels)

    data.one_of("flat", "scale", required=False)
    if "flat" not in data:
        data.forbid("dark", "a dark field needs a flat field too")
    flat = _field(data, "flat", values) if "flat" in data else None
    has_frames = isinstance(flat, NamedAxes) and "frame" in flat.axes and "channel" not in flat.axes
    if interleaved and has_frames and not own_flat:
        raise data.error(
            "flat",
            f"the frames of {flat} would be averaged over all spectra; give each channel its own "
            'flat, or name a "channel" or "view" axis in axes',
        )
    views = slice(index, None, channels) if interleaved else slice(None)
    dark = _field(data, "dark", values) if "dark" in data else 0.0
    return Projections(values, index, views, flat, dark, data.number("scale", 1.0))


def _given_axes(section: Section, array: StoredArray, names: tuple[str, ...]) -> tuple[str, ...]:
    if "axes" not in section:
        return ()
    axes = [item.choice("axes", names) for item in section.each("axes")]
    if "row" in axes:
        raise section.error(
            "axes",
            "cone-beam data, with detector rows, are not supported; if each row is a plane scan "
            'of its own, as in a parallel beam, call it "slice"',
        )
    if len(set(axes)) < len(axes) or len(axes) not in (len(array.shape), len(_long(array))):
        raise section.error("axes", f"name each axis of {array.name}, {array.shape}, once")
    return tuple(axes) if len(axes) == len(array.shape) else _padded(array, tuple(axes))


def _long(array: StoredArray) -> list[int]:
    return [size for size in array.shape if size > 1]


def _padded(array: StoredArray, axes: tuple[str, ...]) -> tuple[str, ...]:
    names = iter(axes)
    return tuple(next(names) if size > 1 else "" for size in array.shape)


def _sinogram_axes(data: Section, array: StoredArray, columns: int) -> tuple[str, ...]:
    """Tell views from columns by their number, where that leaves no doubt."""
    sizes, found = _long(array), f"{array.name} has shape {array.shape}"
    if len(sizes) > 2:
        raise data.error(
            "axes",
            f'missing; {found}, so name its axes in order, from "view", "column", "slice" and '
            '"channel" (cone-beam and helical data are not supported)',
        )
    if len(sizes) < 2 or columns not in sizes:
        raise data.error("", f"{found}, but the geometry has views of {columns} columns")
    if sizes[0] == sizes[1]:
        raise data.error("axes", f'missing; {found}: ["view", "column"] or ["column", "view"]?')
    return _padded(array, ("view", "column") if sizes[1] == columns else ("column", "view"))


def _field(data: Section, key: str, values: NamedAxes) -> NamedAxes | float:
    """Open a flat or dark field: a number, or an array laid out like the data."""
    if not isinstance(data.values[key], str | dict):
        return float(data.number(key))
    section = data.beside(key, "field")
    array = open_array(section)
    if not _long(array):
        return float(array.table())
    if given := _given_axes(section, array, ("frame", "view", "column", "slice", "channel")):
        layouts = [given]
    else:
        names = ["frame" if axis == "view" else axis for axis in values.axes if axis]
        subsets = sorted(
            itertools.combinations(names, len(_long(array))), key=lambda s: "frame" in s
        )
        layouts = [_padded(array, subset[::step]) for subset in subsets for step in (1, -1)]
    sizes = {axis: values.size(axis) for axis in ("view", "column", "slice", "channel")}
    if data.flag("interleaved"):
        del sizes["channel"]
    for field in (NamedAxes(array, axes) for axes in layouts if "column" in axes):
        if all(field.size(axis) == size for axis, size in sizes.items() if axis in field.axes):
            return field
    raise section.error("", f"{array.name} has shape {array.shape}, which does not fit {values}")
