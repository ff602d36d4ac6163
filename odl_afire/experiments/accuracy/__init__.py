"""``odl-afire accuracy``: `reconstruct` beside the two-step method and the published algorithm."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...imaging import monoenergetic, plot_image, plot_overview
from ...io.writers.atomic import staged, write_text
from ..phantoms import read_slice, torso
from . import faults, lesions, outside, simulated, volumes, xcist
from .case import Case
from .tables import tables

#: The version of accuracy.json.
FORMAT = 1


def run(out: Path, data: Path | None = None) -> dict[str, Any]:
    """Score every case, print that, and write accuracy.json, accuracy.md and the pictures.

    ``data`` is the folder of outside scans that docs/accuracy.md describes. Without it, only the
    scans that need no files are scored.
    """
    parts = ("scans/xcist", "scans/xcat", "scans/quail", "slices", "tables/photon_counting")
    if data and (missing := [part for part in parts if not (data / part).is_dir()]):
        raise FileNotFoundError(f"{data} lacks {', '.join(missing)}; see docs/accuracy.md")
    report: dict[str, Any] = {"format": FORMAT, "cases": {}}
    for case in _cases(data):
        scores, images = case.run()
        _record(report, case.name, scores)
        _save(out, case.name, _comparison(case, images))
    for name, table in _other_scores(data) if data else ():
        _record(report, name, table)
    for name, result, values in outside.scans(data / "scans") if data else ():
        notes = {"status": result.status.value, "iterations": result.iterations}
        _record(report, name, {"reconstruct": values | notes})
        _save(out, name, plot_overview(result.images, result.materials, residuals=result.residuals))
    write_text(out / "accuracy.json", json.dumps(report, indent=1) + "\n", overwrite=True)
    write_text(out / "accuracy.md", tables(report) + "\n", overwrite=True)
    print(f"The scores and the pictures are in {out}")
    return report


def _cases(data: Path | None) -> Iterator[Case]:
    if data:
        yield from xcist.cases(data / "scans" / "xcist")
        for path in sorted((data / "slices").glob("*.npz")):
            yield from simulated.patient(path.stem, read_slice(path, 512))
        yield simulated.five_bins(data / "tables" / "photon_counting")
    yield from simulated.patient("torso", torso(512))
    if not data:  # With the data, the lesions answer the same question better.
        yield from simulated.inserts()


def _other_scores(data: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    scan = xcist.XcistScan(data / "scans" / "xcist" / "wb_bowtie.npz")
    yield from faults.scores(scan)
    op = scan.operator([0, 2], np.ones(scan.angles.shape[1], bool))
    yield from lesions.in_water(op)
    yield from lesions.in_patient(op, read_slice(min((data / "slices").glob("*.npz")), 256))
    # A folder that was made for an earlier version lacks these two.
    if (folder := data / "scans" / "xcist3d").is_dir():
        yield from volumes.scores(folder)
    if (folder := data / "scans" / "acrylic").is_dir():
        yield from outside.acrylic(folder)


def _record(report: dict[str, Any], name: str, scores: dict[str, dict[str, Any]]) -> None:
    report["cases"][name] = scores
    print(name)
    for method, values in scores.items():
        print(f"  {method:12} {_listed(values)}", flush=True)


def _listed(value: Any) -> str:
    if isinstance(value, dict):
        given = {key: each for key, each in value.items() if each not in ((), {})}
        return ", ".join(f"{key} {_listed(each)}" for key, each in given.items())
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _comparison(case: Case, images: dict[str, np.ndarray]) -> Any:
    """The truth and each method in a column, with a row for each material and one at 70 keV."""
    from matplotlib.figure import Figure

    columns, materials = {"truth": case.truth} | images, case.op.materials
    figure = Figure((3.9 * len(columns), 3.1 * (len(materials) + 1)), layout="constrained")
    axes = figure.subplots(len(materials) + 1, len(columns), sharex=True, sharey=True)
    (left, bottom), (right, top) = case.op.domain[0].min_pt, case.op.domain[0].max_pt
    for column, (method, found) in zip(axes.T, columns.items()):
        panels = [
            (material.name, image, "g/cm³", (-0.1 * true.max(), 1.15 * true.max()))
            for material, image, true in zip(materials, found, case.truth)
        ]
        panels.append(("70 keV", monoenergetic(found, materials, 70), "HU", (-100, 100)))
        for ax, (name, image, unit, window) in zip(column, panels):
            title, extent = f"{method}: {name}", (left, right, bottom, top)
            plot_image(ax, image, extent=extent, title=title, unit=unit, window=window)
            ax.label_outer()
    figure.suptitle(case.name)
    return figure


def _save(out: Path, name: str, figure: Any) -> None:
    path = out / f"accuracy-{re.sub('[^a-z0-9]+', '-', name).strip('-')}.png"
    with staged(path, overwrite=True) as draft:
        figure.savefig(draft, dpi=90)
