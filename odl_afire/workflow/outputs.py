"""From a scan to a folder of images, with an overview and a record of the run."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..imaging import plot_overview
from ..io.scan_file.scan import Scan
from ..io.sections import suggest
from ..io.writers.atomic import refuse_existing, staged, write_text
from ..io.writers.dicom import write_dicom
from ..io.writers.maps import Map, choose_maps
from ..io.writers.results import (
    RESULT_VERSION,
    Reconstruction,
    load_result,
    write_npz,
    write_zarr_map,
)
from ..io.writers.tiff import write_tiff
from .record import new_record, require_same_settings
from .volume import outcome_of, reconstruct_volume

FORMATS = ("tiff", "dicom", "npz", "zarr")
Writer = Callable[[Path, Reconstruction], None]


def reconstruct_to(
    scan: Scan,
    out: str | os.PathLike,
    *,
    formats: Sequence[str] = ("tiff",),
    vmi: Sequence[float] = (),
    vmi_unit: str = "HU",
    maps: Sequence[str] = (),
    client: Any = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Reconstruction:
    """Reconstruct a scan into the folder `out`, as ``odl-afire reconstruct`` does.

    Parameters
    ----------
    scan : Scan
    out : path-like
    formats : sequence of {"tiff", "dicom", "npz", "zarr"}
        Whichever are chosen, the whole result is kept too: as result.zarr for a stack or on a
        cluster, and else as result.npz.
    vmi : sequence of float
        The energies of monoenergetic images in keV.
    vmi_unit : {"HU", "1/cm"}
    maps : sequence of {"iodine", "vnc", "electron-density", "zeff"}
    client : distributed.Client, optional
        See `reconstruct_volume`.
    overwrite : bool
        Whether existing files may be replaced. An unfinished stack is resumed without it.
    progress : bool
        Whether to show a progress bar.
    """
    out, start = Path(out), time.monotonic()
    formats, maps = (
        [names] if isinstance(names, str) else list(names) for names in (formats, maps)
    )
    for name in formats:
        if name not in FORMATS:
            raise ValueError(f"unknown format {name!r}; {suggest(name, FORMATS)}")
    in_zarr = scan.slices > 1 or client is not None or "zarr" in formats
    in_zarr |= (out / "result.zarr").exists()  # or it would stay, and pass for this run's result
    chosen = choose_maps(scan.model.materials, vmi, maps, vmi_unit)
    writers = _writers(formats if in_zarr else [*formats, "npz"], chosen)
    writers["overview.png"] = partial(_write_overview, energies=list(vmi)[:4] or (60, 100))

    files = [*writers, "record.json"]
    resumed = _unfinished_files(scan, out, overwrite)
    refuse_existing((out / name for name in files if name not in resumed), overwrite)
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file; the output goes in a folder")
    scan.operator  # noqa: B018 (its errors should come before anything is written)

    if in_zarr:
        with tqdm(total=scan.slices, unit="slice", disable=not progress) as bar:
            result = reconstruct_volume(
                scan,
                out / "result.zarr",
                client=client,
                overwrite=overwrite,
                callback=lambda index, report: bar.update(),
            )
        if len(result.failed) == scan.slices:
            raise ValueError(f"no slice could be reconstructed: {result.failed[0]}")
    else:
        result = _reconstruct_slice(scan, out, progress)

    record = _record(result, files, chosen)
    # Recorded first, so that a run killed while exporting knows its own files when it resumes.
    write_text(out / "record.json", json.dumps(record, indent=1), overwrite=True)
    for name, write in tqdm(writers.items(), "writing", disable=not progress or scan.slices == 1):
        with staged(out / name, overwrite or name in resumed) as draft:
            write(draft, result)
    record |= {"complete": not result.failed, "seconds": round(time.monotonic() - start, 2)}
    write_text(out / "record.json", json.dumps(record, indent=1), overwrite=True)
    if in_zarr:
        return load_result(out / "result.zarr")
    return replace(result, maps=load_result(out / "result.npz").maps)


def _reconstruct_slice(scan: Scan, out: Path, progress: bool) -> Reconstruction:
    record = new_record(scan)
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise PermissionError(f"cannot write in {out}")
    with tqdm(desc="reconstructing", unit=" iterations", disable=not progress) as bar:
        images, report = outcome_of(scan.reconstruct(callback=lambda x: bar.update()))
    return Reconstruction(
        images[np.newaxis], scan.model.materials, scan.model.grid, [report], record
    )


def _writers(formats: Sequence[str], maps: list[Map]) -> dict[str, Writer]:
    """List each file or series to write, by its path in the output folder."""
    writers: dict[str, Writer] = {}
    derived = [chosen for chosen in maps if chosen.kind != "density"]
    if "npz" in formats:
        writers["result.npz"] = partial(write_npz, maps=derived)
    for number, chosen in enumerate(maps, 1):
        if "tiff" in formats:
            writers[f"{chosen.name}.tif"] = partial(write_tiff, chosen=chosen)
        if "dicom" in formats:
            writers[f"dicom/{chosen.name}"] = partial(write_dicom, chosen=chosen, number=number)
        if "zarr" in formats and chosen in derived:
            writers[f"result.zarr/{chosen.name}"] = partial(write_zarr_map, chosen=chosen)
    return writers


def _unfinished_files(scan: Scan, out: Path, overwrite: bool) -> list[str]:
    """The files of an incomplete run with the same settings, which finishing it may replace."""
    try:
        record = json.loads((out / "record.json").read_text(encoding="utf-8"))
        complete, earlier, files = record["complete"], record["fingerprints"], record["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return []
    if complete or overwrite:
        return []
    require_same_settings(scan, earlier, out)
    return files


def _record(result: Reconstruction, files: list[str], maps: list[Map]) -> dict[str, Any]:
    return {
        "format": "odl-afire record",
        "version": RESULT_VERSION,
        "complete": False,
        **result.record,
        "grid": asdict(result.grid),
        "materials": [material.name for material in result.materials],
        "maps": {chosen.name: {"title": chosen.title, "unit": chosen.unit} for chosen in maps},
        "files": files,
        "slices": result.reports,
    }


def _write_overview(path: Path, result: Reconstruction, energies: Sequence[float]) -> None:
    slices, failed, grid = len(result.reports), result.failed, result.grid
    index = min((i for i in range(slices) if i not in failed), key=lambda i: abs(i - slices // 2))
    low, high = grid.centre - grid.width / 2, grid.centre + grid.width / 2
    figure = plot_overview(
        result.images[index],
        result.materials,
        residuals=result.reports[index]["residuals"],
        extent=(low[0], high[0], low[1], high[1]),
        energies=energies,
        title=Path(result.record["scan_file"]).name + f", slice {index}" * (slices > 1),
    )
    figure.savefig(path, dpi=120)
