"""Loading a scan file."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from .. import limits
from ..sections import Section
from .acquisition import read_acquisition
from .alignment import aligned_by, estimate_alignment
from .calibration import on_cells_of, read_calibration
from .channels import ChannelTables, channel_tables, read_channels, warn_of_unused
from .cone import ConeGeometry
from .counting import read_slabs
from .document import read_document
from .extent import read_grid, read_stack, read_volume
from .geometry import ImageGrid
from .loaded import Scan
from .materials import read_contents, read_materials
from .model import Channel, Model
from .solver import read_solver

_log = logging.getLogger(__name__)


def load_scan(path: str | os.PathLike, *, calibration: str | os.PathLike | None = None) -> Scan:
    """Load a scan file, ready for ``reconstruct(scan.operator, scan.data, **scan.options)``.

    Parameters
    ----------
    path : path-like
        A TOML file that gives the geometry, data files, spectra and materials.
    calibration : path-like, optional
        A file from ``odl-afire calibrate``, in place of any that the scan file names.

    Raises
    ------
    ValueError
        If anything is missing, misspelt, ambiguous or beyond the limits. It names the key.
    """
    path = Path(path)
    try:
        with _noted_warnings() as noted:
            top = read_document(path)
            if calibration is not None:
                top.values["calibration"] = os.path.abspath(calibration)
            scan = _interpret(path, top)
    except ValueError as error:
        message = str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        raise ValueError(message) from error
    return replace(scan, warnings=tuple(noted))


@contextmanager
def _noted_warnings() -> Iterator[list[str]]:
    """List the warnings for the user, even those that a filter hides, and issue them at the end."""
    noted: list[str] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield noted
    finally:
        for text, each in {str(each.message): each for each in caught}.items():
            if issubclass(each.category, UserWarning):
                noted.append(text)
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _interpret(path: Path, top: Section) -> Scan:
    tables, solver = channel_tables(top), top.table("solver", "solver")
    options = read_solver(solver)
    precision = solver.choice("precision", ("float32", "float64"), "float32")
    channels, projections = read_channels(tables)
    materials = read_materials(top)
    if "volume_conservation" in options:
        if len(materials) != len(tables) + 1 or not all(m.density for m in materials):
            raise solver.error(
                "volume_conservation", "needs one more material than channels, each with a density"
            )
    elif len(materials) > len(tables):
        raise top.error("materials", f"{len(materials)} need as many channels, not {len(tables)}")

    if "slabs" in top:
        top.forbid("contents", "does not go with [slabs], which say what is in the beam")
    contents = read_contents(top)
    channels = [replace(c, spectrum=c.spectrum.covered_by(materials + contents)) for c in channels]
    stored_slices = [each.values.size("slice") for each in projections]
    grid, slices = _extent(top, channels, stored_slices)
    model = Model(tuple(channels), materials, grid, precision, options, read_calibration(top))
    _require_memory(model)
    dicom = top.table("dicom", "dicom")
    reference = dicom.path("reference") if "reference" in dicom else None
    if reference and not reference.is_file():
        raise dicom.error("reference", f"there is no file {reference}")
    acquisition = tuple(read_acquisition(t.dicom, t.spectrum, k) for k, t in enumerate(tables))
    scan = Scan(
        path, top.values, slices, model, tuple(projections), contents, acquisition, reference
    )
    scan = replace(scan, slabs=read_slabs(top, len(channels[0].geometry.angles)))
    if slices > 1 and (scan.slabs or (model.calibration and model.calibration.is_per_cell)):
        raise top.error(
            "slabs" if scan.slabs else "calibration",
            "it calibrates single cells, which the slices of a stack do not share; describe the "
            'detector\'s rows, with rows in [geometry] and a "row" axis',
        )
    warn_of_unused(top, tables)

    # Only now that the sizes are known to be sound are any projections read.
    channels = [_aligned(scan, number, table) for number, table in enumerate(tables)]
    model = replace(model, channels=tuple(channels), grid=_extent(top, channels, stored_slices)[0])
    _require_memory(model)
    if model.calibration is not None:
        with top.blame("calibration"):
            calibration = on_cells_of(model, scan.projections, model.calibration)
        model = replace(model, calibration=calibration)
    return replace(scan, model=model)


def _extent(
    top: Section, channels: list[Channel], stored_slices: list[int]
) -> tuple[ImageGrid, int]:
    """The grid, and the number of slices."""
    geometries, volume = [channel.geometry for channel in channels], top.table("volume", "volume")
    grid = read_grid(top.table("grid", "grid"), geometries)
    if cones := [geometry for geometry in geometries if isinstance(geometry, ConeGeometry)]:
        return read_volume(volume, grid, cones), 1
    return read_stack(volume, grid, stored_slices)


def _require_memory(model: Model) -> None:
    # A volume too large for one piece can still be checked, previewed and split into slabs.
    views = [slice(0)] * len(model.channels) if model.grid.depth else None
    fix = "choose fewer pixels in [grid], or set binning in [data]"
    limits.require_memory(model.memory(views, slice(1)), "one slice", fix)


def _aligned(scan: Scan, number: int, table: ChannelTables) -> Channel:
    """One channel, with what its geometry leaves "auto" estimated from its data."""
    channel = scan.model.channels[number]
    wanted = [key for key in ("offset", "tilt") if table.geometry.is_auto(key)]
    if not wanted:
        return channel
    _log.info("finding the axis of %s", channel.name)
    with table.geometry.blame(wanted[0]):
        found = estimate_alignment(scan, aligned_by(scan.model.channels, number), wanted)
    return replace(channel, geometry=channel.geometry.aligned(found))
