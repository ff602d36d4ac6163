"""Reconstructing a stack slice by slice, or a volume slab by slab, here or on a Dask cluster."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import odl_afire as af

from ..io.scan_file.model import Model
from ..io.scan_file.scan import Scan
from ..io.writers.results import Reconstruction, Report, as_spans
from .parts import Part, slice_count
from .store import Store
from .workers import solve_here, solve_on_cluster

_PILOT_CANDIDATES = 5
_MOST_WARNINGS = 8
#: Slabs that differ by more than this rms where they meet, in g/cm³, leave a seam.
_SEAM = 0.01


def reconstruct_volume(
    scan: Scan,
    path: str | os.PathLike,
    *,
    client: Any = None,
    overwrite: bool = False,
    callback: Callable[[int, Report], None] | None = None,
    slab: int | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Reconstruct every slice of a scan into a Zarr store, or finish the one that is there.

    A stack is solved slice by slice, and a cone beam's volume in overlapping slabs. One typical
    slice or slab sets the regularisation strength for all. A slice that fails is listed in the
    result's ``failed``, and is tried again by the next call.

    Parameters
    ----------
    scan : Scan
    path : path-like
        The store, such as "result.zarr".
    client : distributed.Client, optional
        Runs the slices or slabs. Only this process reads and writes, so workers need no shared
        disk.
    overwrite : bool
        Whether to replace a store that was made with other settings or data, or to refuse. The
        old one stays until the new one is whole.
    callback : callable, optional
        Called as ``callback(index, report)`` for each slice, those found finished included.
    slab : int, optional
        The most slices in a slab. By default slabs are as thin as is efficient, or as this
        machine's memory needs.
    progress : bool
        Whether to show a progress bar, if standard error is a terminal.
    """
    if slab is not None and not scan.is_volume:
        raise ValueError("only a cone beam's volume has slabs; a stack is solved slice by slice")
    if slab is not None and not (slab >= 1 and slab == int(slab)):
        raise ValueError(f"expected a slab of 1 or more whole slices, got {slab}")
    store = Store(scan, Path(path), slab and int(slab), overwrite)
    todo = [part for part in store.parts if part.slices[0] not in store.done]

    def notify(reports: dict[int, Report]) -> None:
        bar.update(len(reports))
        for index, report in reports.items():
            if callback:
                callback(index, report)

    def run(model: Model, parts: list[Part]) -> None:
        if client is None:
            outcomes = solve_here(scan, model, parts, None if bar.disable else _ticker(bar))
        else:
            outcomes = solve_on_cluster(scan, model, parts, client)
        for outcome in outcomes:
            notify(store.write(outcome))

    with progress_bar(progress, total=slice_count(scan), unit="slice") as bar:
        notify(store.done)
        while todo and not store.done:
            pilot = _typical(scan, todo)
            todo.remove(pilot)
            run(scan.model, [pilot])
        if todo:
            solver = {key: value for key, value in scan.model.solver.items() if key != "smoothing"}
            solver["regularization"] = next(iter(store.done.values()))["regularization"]
            run(replace(scan.model, solver=solver), todo)
    result = store.finish()
    warn_about(result)
    return result


def progress_bar(wanted: bool, *arguments: Any, **options: Any) -> tqdm:
    """Make a bar that shows only on a terminal."""
    return tqdm(*arguments, disable=None if wanted else True, **options)


def _ticker(bar: tqdm) -> Callable[[Any], None]:
    """Count iterations beside the bar, since one slab may take minutes."""
    iterations = 0

    def tick(images: Any) -> None:
        nonlocal iterations
        iterations += 1
        bar.set_postfix_str(f"{iterations} iterations")

    return tick


def warn_about(result: Reconstruction) -> None:
    """Issue each kind of warning in the reports once, with the slices that it concerns."""
    kinds: dict[str, dict[int, str]] = {}
    for index, report in enumerate(result.reports):
        for text in report.get("warnings", ()):
            kinds.setdefault(re.sub(r"[-+.\d]+", "", text), {})[result.number(index)] = text
    messages = []
    for texts in list(kinds.values())[:_MOST_WARNINGS]:
        (first, text), others = next(iter(texts.items())), len(texts) - 1
        place = f"slice {first}{f' (and {others} more: see their reports)' * bool(others)}: "
        messages.append(place * (len(texts) < len(result.reports)) + text)
    if seams := {index: size for index, size in result.seams().items() if size > _SEAM}:
        messages.append(
            f"the slabs differ by up to {max(seams.values()):.2g} g/cm³ rms where they meet, at "
            f"slices {as_spans(seams)}; use thicker slabs (--slab), or a smaller tol in [solver]"
        )
    for message in messages:
        warnings.warn(message, af.ReconstructionWarning, stacklevel=3)


def _typical(scan: Scan, parts: list[Part]) -> Part:
    """Pick, of a few spread over the scan, one that attenuates much but not most."""
    if len(parts) == 1:
        return parts[0]

    def attenuation(part: Part) -> float:
        index = 0 if scan.is_volume else part.slices[0]
        try:
            values = scan.read(index, part.views, part.rows)[0]
        except ValueError:
            return -np.inf
        return float(np.nanmean(values)) if values.size else -np.inf

    places = (np.arange(_PILOT_CANDIDATES) + 0.5) / _PILOT_CANDIDATES
    means = {i: attenuation(parts[i]) for i in {int(place * len(parts)) for place in places}}
    # Air beyond the object's ends says nothing of the noise inside it.
    ranked = sorted(means, key=lambda index: (means[index], index))
    filled = [index for index in ranked if means[index] >= max(means.values()) / 2] or ranked
    return parts[filled[(len(filled) - 1) // 2]]
