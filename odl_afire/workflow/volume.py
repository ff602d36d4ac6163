"""Reconstructing a stack slice by slice into Zarr, here or on a Dask cluster."""

from __future__ import annotations

import os
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import odl_afire as af

from ..io.scan_file.model import Model, digest
from ..io.scan_file.scan import Scan
from ..io.writers.atomic import staged
from ..io.writers.results import (
    Reconstruction,
    Report,
    create_zarr,
    header,
    load_result,
    write_zarr_slice,
)
from .record import cannot_resume, new_record, require_same_settings

Outcome = tuple[np.ndarray | None, Report]
Task = tuple[int, Model, list[np.ndarray]]

_PILOT_CANDIDATES = 5
# The kernels are threaded themselves, and Numba's default threading layer aborts if two
# threads of a worker enter them at once.
_one_at_a_time = threading.Lock()
_last_operator: dict[str, Any] = {}


def reconstruct_volume(
    scan: Scan,
    path: str | os.PathLike,
    *,
    client: Any = None,
    overwrite: bool = False,
    callback: Callable[[int, Report], None] | None = None,
) -> Reconstruction:
    """Reconstruct every slice of a scan into a Zarr store, or finish the one that is there.

    One typical slice sets the regularisation strength for all. A slice that fails is listed in
    the result's ``failed``, and is tried again by the next call.

    Parameters
    ----------
    scan : Scan
    path : path-like
        The store, such as "result.zarr".
    client : distributed.Client, optional
        Runs the slices. Only this process reads and writes, so workers need no shared disk.
    overwrite : bool
        Whether to replace a store that was made with other settings or data, or to refuse.
    callback : callable, optional
        Called as ``callback(index, report)`` for each slice, those found finished included.
    """
    path, notify = Path(path), callback or (lambda index, report: None)
    done = _open_store(scan, path, overwrite)
    for index, report in done.items():
        notify(index, report)
    todo = [index for index in range(scan.slices) if index not in done]

    def store(index: int, outcome: Outcome) -> None:
        write_zarr_slice(path, index, *outcome)
        if "error" not in outcome[1]:
            done[index] = outcome[1]
        notify(index, outcome[1])

    def run(model: Model, indices: list[int]) -> None:
        solve = _here if client is None else partial(_on_cluster, client)
        for index, outcome in solve(_tasks(scan, model, indices, store)):
            store(index, outcome)

    while todo and not done:
        pilot = _typical_slice(scan, todo)
        todo.remove(pilot)
        run(scan.model, [pilot])
    if todo:
        solver = {key: value for key, value in scan.model.solver.items() if key != "smoothing"}
        solver["regularization"] = next(iter(done.values()))["regularization"]
        run(replace(scan.model, solver=solver), todo)
    if warned := [(index, text) for index in sorted(done) for text in done[index]["warnings"]]:
        (index, text), count = warned[0], len(dict(warned))
        more = f" (and {count - 1} more: see their reports)" * (count > 1)
        warnings.warn(f"slice {index}{more}: {text}", af.ReconstructionWarning, stacklevel=2)
    return load_result(path)


def _open_store(scan: Scan, path: Path, overwrite: bool) -> dict[int, Report]:
    """Create the store, or check the one that is there, and return its finished slices."""
    if path.exists():
        if not (path / "zarr.json").exists():
            raise FileExistsError(f"{path} exists and is not a Zarr store: choose another place")
        try:
            return _finished_slices(scan, path)
        except FileExistsError:
            if not overwrite:
                raise
    model = scan.model
    metadata = header(model.materials, model.grid, new_record(scan))
    shape = (scan.slices, len(model.materials), *model.grid.shape)
    with staged(path, overwrite) as draft:
        create_zarr(draft, metadata, shape, model.precision)
    return {}


def _finished_slices(scan: Scan, path: Path) -> dict[int, Report]:
    try:
        stored = load_result(path)
        require_same_settings(scan, stored.record["fingerprints"], path)
        done = {i: report for i, report in enumerate(stored.reports) if "error" not in report}
        for index, report in done.items():
            if digest(scan.read(index)) != report["data_digest"]:
                raise ValueError(f"the data of its finished slice {index} have changed")
    except ValueError as error:
        raise cannot_resume(path, error) from error
    return done


def _typical_slice(scan: Scan, indices: list[int]) -> int:
    """Pick, of a few spread over the stack, one that attenuates much but not most."""

    def attenuation(index: int) -> float:
        try:
            return float(np.nanmean(scan.read(index)[0]))
        except ValueError:
            return -np.inf

    places = (np.arange(_PILOT_CANDIDATES) + 0.5) / _PILOT_CANDIDATES
    means = {i: attenuation(i) for i in {indices[int(p * len(indices))] for p in places}}
    # Slices of air beyond the object's ends say nothing of the noise inside it.
    ranked = sorted(means, key=lambda index: (means[index], index))
    filled = [index for index in ranked if means[index] >= max(means.values()) / 2] or ranked
    return filled[(len(filled) - 1) // 2]


def _tasks(
    scan: Scan, model: Model, indices: list[int], store: Callable[[int, Outcome], None]
) -> Iterator[Task]:
    for index in indices:
        try:
            sinograms = scan.read(index)
        except ValueError as error:
            store(index, _failure(error))
        else:
            yield index, model, sinograms


def _here(tasks: Iterable[Task]) -> Iterator[tuple[int, Outcome]]:
    return ((index, _solve(model, sinograms)) for index, model, sinograms in tasks)


def _on_cluster(client: Any, tasks: Iterable[Task]) -> Iterator[tuple[int, Outcome]]:
    """Keep two slices per worker under way, so that memory does not grow with the stack."""
    from distributed import KilledWorker, as_completed

    pending: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def collect() -> tuple[int, Outcome]:
        future = next(finished)
        try:
            return pending[future], future.result()
        except KilledWorker as error:
            return pending[future], _failure(error)
        finally:
            del pending[future]

    if not client.nthreads():
        warnings.warn("the cluster has no workers yet; waiting for one", stacklevel=2)
    for index, model, sinograms in tasks:
        with warnings.catch_warnings():
            # The data travel in the task on purpose: scattered ones die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"slice-{index}-{uuid.uuid4().hex}"
            future = client.submit(partial(_solve, model, sinograms), key=key)
        pending[future] = index
        finished.add(future)
        while len(pending) >= 2 * max(len(client.nthreads()), 1):
            yield collect()
    while pending:
        yield collect()


def _solve(model: Model, sinograms: list[np.ndarray]) -> Outcome:
    """Reconstruct one slice, reusing the operator of the one before."""
    with _one_at_a_time, warnings.catch_warnings():
        key = digest(replace(model, solver={}))
        if key not in _last_operator:
            _last_operator.clear()
            _last_operator[key] = model.build_operator()
        warnings.simplefilter("ignore", af.ReconstructionWarning)  # they are in the report
        try:
            result = af.reconstruct(_last_operator[key], sinograms, **model.options())
            images, report = outcome_of(result)
        except (ValueError, ArithmeticError) as error:
            return _failure(error)
    return images, report | {"data_digest": digest(sinograms)}


def outcome_of(result: Any) -> tuple[np.ndarray, Report]:
    """Split a `Result` into its images and plain values, refusing one that failed."""
    images = np.stack([image.data for image in result.images])
    if result.status in (af.Status.DIVERGED, af.Status.IMPLAUSIBLE_DATA):
        raise ValueError("; ".join(result.warnings) or f"{result.status}. {result.advice}")
    return images, {
        "status": str(result.status),
        "converged": bool(result.converged),
        "advice": result.advice,
        "iterations": int(result.iterations),
        "residuals": [float(residual) for residual in result.residuals],
        "regularization": float(result.regularization),
        "excluded_rays": int(result.excluded_rays),
        "warnings": list(result.warnings),
    }


def _failure(error: Exception) -> Outcome:
    return None, {"error": " ".join(str(error).split())}
