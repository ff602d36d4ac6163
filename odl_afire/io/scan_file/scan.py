"""Loading a scan file."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import odl_afire as af

from .. import limits
from ..readers.projections import Projections, open_projections
from ..readers.sources import open_array
from ..sections import LENGTH, Section
from .beams import read_materials, read_spectrum
from .document import read_document
from .geometry import read_columns, read_geometry, read_grid, wants_offset_estimate
from .model import Channel, Model


@dataclass(frozen=True, repr=False)
class Scan:
    """A loaded scan file. The projections stay in their files until they are asked for.

    Attributes
    ----------
    path : Path
        The scan file.
    settings : dict
        Its contents, as written.
    slices : int
        The number of slices.
    """

    path: Path
    settings: dict[str, Any]
    slices: int
    model: Model
    projections: tuple[Projections, ...]

    @cached_property
    def operator(self) -> Any:
        """The `MultispectralTransform` of one slice."""
        return self.model.build_operator()

    @cached_property
    def data(self) -> Any:
        """The sinograms of a scan of one slice, in ``operator.range``."""
        if self.slices > 1:
            raise ValueError(
                f"{self.path} is a stack of {self.slices} slices: take one with scan.read(index), "
                "or use odl_afire.io.reconstruct_volume"
            )
        return self.operator.range.element(self.read(0))

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `reconstruct` that the scan file sets."""
        return self.model.options()

    def read(self, index: int = 0) -> list[np.ndarray]:
        """Read one slice's -ln(I/I0), in the operator's order and with NaN for unusable rays."""
        if not 0 <= index < self.slices:
            raise IndexError(f"expected a slice from 0 to {self.slices - 1}, got {index}")
        index += self.model.grid.first_slice
        return [
            channel.prepare(projections.read(index)).astype(self.model.precision)
            for channel, projections in zip(self.model.channels, self.projections)
        ]

    def reconstruct(self, index: int = 0, **options: Any) -> Any:
        """Run `reconstruct` on one slice with the file's settings, which `options` override."""
        return af.reconstruct(self.operator, self.read(index), **self.options | options)

    def __repr__(self) -> str:
        names = ", ".join(channel.name for channel in self.model.channels)
        return f"<Scan {str(self.path)!r} of {names}; slices: {self.slices}>"


def load_scan(path: str | os.PathLike) -> Scan:
    """Load a scan file, ready for ``reconstruct(scan.operator, scan.data, **scan.options)``.

    Parameters
    ----------
    path : path-like
        A TOML file that gives the geometry, data files, spectra and materials.

    Raises
    ------
    ValueError
        If anything is missing, misspelt, ambiguous or beyond the limits. It names the key.
    """
    path = Path(path)
    try:
        return _interpret(path, read_document(path))
    except ValueError as error:
        message = str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        raise ValueError(message) from error


def _interpret(path: Path, top: Section) -> Scan:
    tables = _channel_tables(top)
    solver, grid_table = top.table("solver", "solver"), top.table("grid", "grid")
    volume = top.table("volume", "volume")
    options = _solver_options(solver)
    precision = solver.choice("precision", ("float32", "float64"), "float32")

    projections, geometries = [], []
    for position, table in enumerate(tables):
        own_flat = "flat" in table.own.values.get("data", {})
        columns = read_columns(table.geometry)
        opened = open_projections(table.data, columns, position, len(tables), own_flat)
        projections.append(opened)
        geometries.append(read_geometry(table.geometry, opened.values.size("view"), opened.views))
    _require_distinct(projections)
    spacing, slices = _slices(volume, projections)

    materials = read_materials(top)
    if "volume_conservation" in options:
        if len(materials) != len(tables) + 1 or not all(m.density for m in materials):
            raise solver.error(
                "volume_conservation", "needs one more material than channels, each with a density"
            )
    elif len(materials) > len(tables):
        raise top.error("materials", f"{len(materials)} need as many channels, not {len(tables)}")
    channels = []
    for position, (table, geometry) in enumerate(zip(tables, geometries)):
        spectrum, detector = read_spectrum(table.spectrum, geometry.columns, position, len(tables))
        photons = _photons(table.data, geometry.columns, position, len(tables))
        bad = _bad_columns(table.data, geometry.columns)
        channel = Channel(table.name, geometry, spectrum, detector, photons, bad)
        if wants_offset_estimate(table.geometry):
            with table.geometry.blame("offset"):
                channel = _with_estimated_offset(channel, projections[position], slices)
        channels.append(channel)
    if len({channel.photons is None for channel in channels}) > 1:
        raise ValueError("data.photons: give it for every channel or for none")
    grid = read_grid(grid_table, [channel.geometry for channel in channels])
    grid = replace(grid, slice_spacing=spacing, first_slice=slices.start)
    model = Model(tuple(channels), materials, grid, precision, options)
    limits.require_memory(memory_needed(model), "one slice", "choose fewer pixels in [grid]")
    return Scan(path, top.values, len(slices), model, tuple(projections))


def _with_estimated_offset(channel: Channel, projections: Projections, slices: range) -> Channel:
    """Estimate the offset on the middle slice, or on others if that one is bad or empty."""
    for share in (1 / 2, 1 / 4, 3 / 4):
        try:
            sinogram = channel.prepare(projections.read(slices[int(share * len(slices))]))
            offset = channel.geometry.estimate_offset(sinogram)
            return replace(channel, geometry=replace(channel.geometry, offset=offset))
        except ValueError as error:
            failure = error
    raise failure


def memory_needed(model: Model) -> float:
    """Estimate the peak bytes of reconstructing one slice."""
    rays = sum(len(c.geometry.angles) * c.geometry.columns for c in model.channels)
    pixels = model.grid.shape[0] * model.grid.shape[1]
    itemsize = np.dtype(model.precision).itemsize
    return limits.slice_memory(pixels, rays, len(model.materials), itemsize)


class _ChannelTables:
    """The tables of one [[channel]], completed with what the top-level ones give to all."""

    def __init__(self, top: Section, values: Any, number: int):
        if not isinstance(values, dict):
            raise top.error("channel", "expected one [[channel]] table per spectrum")
        self.own = Section(values, "channel", f"channel[{number}]", top.folder)
        self.name = " ".join(self.own.text("name", "").split()) or f"channel {number}"

        def merged(kind: str) -> Section:
            shorthand = None if kind == "geometry" else "file"
            shared, own = (table.table(kind, kind, shorthand) for table in (top, self.own))
            return own.over(shared)

        self.geometry, self.data, self.spectrum = map(merged, ("geometry", "data", "spectrum"))


def _channel_tables(top: Section) -> list[_ChannelTables]:
    entries = top.get("channel", list, "one [[channel]] table per spectrum, in double brackets")
    if not 0 < len(entries) <= limits.CHANNELS:
        raise top.error("channel", f"expected 1 to {limits.CHANNELS}, got {len(entries)}")
    return [_ChannelTables(top, values, number) for number, values in enumerate(entries, 1)]


def _require_distinct(projections: list[Projections]) -> None:
    def origin(p: Projections) -> tuple:
        is_shared = "channel" in p.values.axes or p.interleaved
        return p.values.array.name, p.index if is_shared else None

    origins = [origin(p) for p in projections]
    for name, index in origins:
        if origins.count((name, index)) > 1:
            raise ValueError(
                f"two channels read the same data, {name}; give each its own file, dataset or "
                'index, name a "channel" axis in axes, or set interleaved = true'
            )


def _slices(volume: Section, projections: list[Projections]) -> tuple[float | None, range]:
    counts = [p.values.size("slice") for p in projections]
    if len(set(counts)) > 1:
        raise ValueError(f"the channels have different numbers of slices: {counts}")
    if counts[0] > 1 and "spacing" not in volume:
        raise volume.error(
            "spacing",
            f'missing; the data have {counts[0]} slices, so add [volume] spacing = "1 mm"',
        )
    spacing = volume.quantity("spacing", LENGTH, None)
    if spacing == 0:
        raise volume.error("spacing", "must not be zero")
    first = volume.integer("first", 0, counts[0] - 1, 0)
    last = volume.integer("last", first, counts[0] - 1, counts[0] - 1)
    return spacing, range(first, last + 1)


def _solver_options(solver: Section) -> dict[str, Any]:
    options = {key: solver.flag(key) for key in ("nonnegative", "volume_conservation")}
    options = {key: value for key, value in options.items() if value}
    least = {"smoothing": 1e-9, "tol": 0}
    options |= {key: solver.number(key, least=least[key]) for key in least if key in solver}
    if "niter" in solver:
        options["niter"] = solver.integer("niter", 1, 100_000)
    if isinstance(solver.values.get("regularization", "auto"), str):
        solver.choice("regularization", ("auto",), "auto")
    else:
        solver.forbid("smoothing", 'scales only regularization = "auto"')
        options["regularization"] = solver.number("regularization", least=0)
    return options


def _photons(data: Section, columns: int, position: int, channels: int) -> np.ndarray | None:
    if "photons" not in data:
        return None
    if not isinstance(data.values["photons"], str | dict):
        return np.full(columns, float(data.number("photons", least=1)))
    section = data.beside("photons", "array")
    photons = open_array(section).table()
    if photons.ndim == 2:
        photons = data.pick(photons, position, channels)
    if photons.shape != (columns,) or not (np.isfinite(photons) & (photons > 0)).all():
        raise section.error("", f"expected {columns} positive counts, got shape {photons.shape}")
    return photons


def _bad_columns(data: Section, columns: int) -> tuple[int, ...]:
    listed = data.each("bad_columns") if "bad_columns" in data else []
    return tuple(sorted({item.integer("bad_columns", 0, columns - 1) for item in listed}))
