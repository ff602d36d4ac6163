"""Stored reconstructions, as .npz files and Zarr groups with the same contents."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import odl_afire as af

from ...physics import Material
from .. import limits
from ..readers.arrays import reading
from ..scan_file.geometry import Grid
from .maps import Map

RESULT_FORMAT, RESULT_VERSION = "odl-afire result", 1

Report = dict[str, Any]
"""How one slice went: the fields of `Result` but its images, or else {"error": message}."""


@dataclass(frozen=True, repr=False)
class Reconstruction:
    """The basis images of a whole scan, with all that is needed to interpret them.

    Attributes
    ----------
    images : array, shape (slices, materials, x, y)
        Densities in g/cm³, NaN in a slice that failed or is not done. From Zarr it is read lazily.
    materials : tuple of Material
    grid : Grid
        The pixels' number, size and position in cm; ``grid.space()`` is their ODL space.
    reports : list of dict
        For each slice its status, iterations, residuals, regularization, excluded_rays and
        warnings, or only its error.
    record : dict
        The settings and software versions of the run.
    maps : dict of array, shape (slices, x, y)
        The derived images that were stored, by name.
    """

    images: Any
    materials: tuple[Material, ...]
    grid: Grid
    reports: list[Report]
    record: dict[str, Any]
    maps: dict[str, Any] = field(default_factory=dict)

    @property
    def failed(self) -> dict[int, str]:
        """The error of each slice that has no images."""
        return {i: report["error"] for i, report in enumerate(self.reports) if "error" in report}

    def result(self, index: int = 0) -> Any:
        """Return one slice as the `Result` that `reconstruct` gave."""
        report = self.reports[index]
        if "error" in report:
            raise ValueError(f"slice {index} has no images: {report['error']}")
        space = self.grid.space(self.images.dtype) ** len(self.materials)
        return af.Result(
            images=space.element(list(np.array(self.images[index]))),
            status=af.Status(report["status"]),
            iterations=report["iterations"],
            residuals=tuple(report["residuals"]),
            regularization=report["regularization"],
            excluded_rays=report["excluded_rays"],
            warnings=tuple(report["warnings"]),
            materials=self.materials,
        )

    def planes(self, chosen: Map) -> Iterator[np.ndarray]:
        """Compute a map slice by slice, as float32 (x, y) arrays."""
        for index, report in enumerate(self.reports):
            if "error" in report:
                yield np.full(self.grid.shape, np.nan, np.float32)
            else:
                yield chosen.compute(self.images[index]).astype(np.float32)

    def summary(self) -> str:
        """Say how the iterations ended."""
        done = [report for report in self.reports if "error" not in report]
        lines = []
        for status in dict.fromkeys(report["status"] for report in done):
            alike = [report for report in done if report["status"] == status]
            many = len(self.reports) > 1
            lines.append(
                f"{len(alike)} of {len(self.reports)} slices: "
                * many
                + f"{status} after {'at most ' * many}{max(r['iterations'] for r in alike)} "
                f"iterations, relative residual {max(r['residuals'][-1] for r in alike):.2g}, "
                f"regularization {alike[0]['regularization']:.3g}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        names = ", ".join(material.name for material in self.materials)
        return f"<Reconstruction of {names}, shape {self.images.shape}>"


def header(materials: Sequence[Material], grid: Grid, record: dict[str, Any]) -> dict[str, Any]:
    """Describe a result in values that JSON can hold."""
    tables = [
        {
            "name": material.name,
            "energies": material.energies.tolist(),
            "mass_attenuation": material.mass_attenuation.tolist(),
            "density": material.density,
            "composition": material.composition and dict(material.composition),
        }
        for material in materials
    ]
    head = {"format": RESULT_FORMAT, "version": RESULT_VERSION}
    return head | {"grid": asdict(grid), "materials": tables, "record": record}


def write_npz(path: Path, result: Reconstruction, maps: Sequence[Map]) -> None:
    """Write an .npz a slice at a time, which `numpy.savez` cannot do."""
    slices = len(result.reports)
    metadata = header(result.materials, result.grid, result.record) | {"reports": result.reports}

    def add(name: str, shape: tuple[int, ...], dtype: Any, parts: Iterable[np.ndarray]) -> None:
        layout = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, layout)
            for part in parts:
                member.write(part.tobytes())

    with zipfile.ZipFile(path, "w") as archive:
        text = np.array(json.dumps(metadata).encode())
        add("metadata", (), text.dtype, [text])
        images = result.images
        add("images", images.shape, images.dtype, (images[index] for index in range(slices)))
        for chosen in maps:
            add(chosen.name, (slices, *result.grid.shape), np.float32, result.planes(chosen))


def create_zarr(path: Path, metadata: dict[str, Any], shape: tuple[int, ...], dtype: Any) -> None:
    """Make an empty store with one chunk per slice, so that slices are written independently."""
    import zarr

    group = zarr.create_group(path, attributes=metadata)
    _create_array(group, "images", shape, dtype)
    group.create_array(
        "reports", shape=shape[:1], chunks=(1,), dtype=str, dimension_names=["slice"]
    )


def _create_array(group: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    axes = ["slice", "material", "x", "y"] if len(shape) == 4 else ["slice", "x", "y"]
    layout = {"shape": shape, "chunks": (1, *shape[1:]), "dimension_names": axes}
    return group.create_array(name, dtype=dtype, fill_value=np.nan, **layout)


def write_zarr_slice(path: Path, index: int, images: np.ndarray | None, report: Report) -> None:
    """Store one slice. The report goes last: it is what marks the slice as done."""
    import zarr

    group: Any = zarr.open_group(path, mode="r+")
    if images is not None:
        group["images"][index] = images
    group["reports"][index : index + 1] = [json.dumps(report)]


def write_zarr_map(path: Path, result: Reconstruction, chosen: Map) -> None:
    """Write one map as a Zarr array of its own, to be placed inside a result's group."""
    import zarr

    shape = (len(result.reports), *result.grid.shape)
    array = _create_array(zarr, str(path), shape, np.float32)
    array.attrs.update(title=chosen.title, unit=chosen.unit)
    for index, plane in enumerate(result.planes(chosen)):
        array[index] = plane


def load_result(path: str | os.PathLike) -> Reconstruction:
    """Load a result.npz or result.zarr, or the one in the output folder `path`."""
    path = Path(path)
    path = next((p for p in (path / "result.zarr", path / "result.npz") if p.exists()), path)
    if not path.exists():
        raise FileNotFoundError(f"there is no result at {path}")
    with reading(path):
        metadata, arrays = _open_zarr(path) if path.is_dir() else _open_npz(path)
        if metadata.get("format") != RESULT_FORMAT:
            raise ValueError(f"{path} is not a result of odl-afire")
        if metadata["version"] != RESULT_VERSION:
            raise ValueError(
                f"{path} is a result of format version {metadata['version']}, and this odl-afire "
                f"reads version {RESULT_VERSION}; upgrade it"
            )
        if path.is_dir():
            texts = arrays.pop("reports")[:].tolist()
            metadata["reports"] = [json.loads(t) if t else {"error": "not done"} for t in texts]
        grid = {k: tuple(v) if isinstance(v, list) else v for k, v in metadata["grid"].items()}
        return Reconstruction(
            arrays.pop("images"),
            tuple(Material(**table) for table in metadata["materials"]),
            Grid(**grid),  # type: ignore[arg-type]
            metadata["reports"],
            metadata["record"],
            arrays,
        )


def _open_zarr(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    import zarr

    if not (path / "zarr.json").exists():
        return {}, {}
    group = zarr.open_group(path, mode="r")
    names = [entry.parent.name for entry in sorted(path.glob("[!.]*/zarr.json"))]
    return dict(group.attrs), {name: group[name] for name in names}


def _open_npz(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.require_memory(size, f"loading {path}", "load its result.zarr, which is read lazily")
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("metadata").item()) if "metadata" in arrays else {}, arrays
