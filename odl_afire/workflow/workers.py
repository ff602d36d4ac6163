"""Solving the parts of a scan, here or on a Dask cluster."""

from __future__ import annotations

import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import odl_afire as af

from ..io import limits
from ..io.scan_file.model import Model, digest
from ..io.scan_file.scan import Scan
from ..io.writers.results import Report, above_name, residual_name
from ..projector.geometry.beam import Grid
from ..projector.geometry.coverage import determined_shares
from ..projector.geometry.reading import required_beam
from .parts import Part

# The kernels are threaded themselves, and Numba's default threading layer aborts if two
# threads of a worker enter them at once.
_one_at_a_time = threading.Lock()
_last_operator: dict[str, Any] = {}


@dataclass(frozen=True)
class Outcome:
    """What became of a part: its (slices, materials, x, y) images, or reports of an error."""

    part: Part
    reports: list[Report]
    images: np.ndarray | None = None
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def failure(cls, part: Part, error: object) -> Outcome:
        return cls(part, [{"error": " ".join(str(error).split())} for _ in part.slices])


def solve_here(
    scan: Scan, model: Model, parts: Iterable[Part], callback: Callable | None = None
) -> Iterator[Outcome]:
    """Solve the parts in turn. `callback` is that of `reconstruct`."""
    for part in parts:
        try:
            if scan.is_volume:
                size = model.memory(part.views, part.planes, part.rows)
                fix = "choose thinner slabs (--slab), binning in [data] or fewer pixels in [grid]"
                limits.require_memory(size, "a slab", fix)
            yield _solve(model, part, part.read(scan), callback)
        except ValueError as error:
            yield Outcome.failure(part, error)


def solve_on_cluster(
    scan: Scan, model: Model, parts: Iterable[Part], client: Any
) -> Iterator[Outcome]:
    """Keep two parts per worker under way, so that memory does not grow with their number."""
    from distributed import KilledWorker, as_completed

    pending: dict[Any, Part] = {}
    finished = as_completed(loop=client.loop)
    connected = partial(_connected, client, client.scheduler and client.scheduler.address)

    def collect() -> Outcome:
        with connected():
            future = next(finished)
            part = pending.pop(future)
            try:
                return future.result()
            except KilledWorker:
                cause = "every worker that tried it died, perhaps for lack of memory"
                return Outcome.failure(part, cause + "; try thinner slabs" * scan.is_volume)

    def workers() -> int:
        with connected():
            return len(client.nthreads())

    if not workers():
        warnings.warn("the cluster has no workers yet; waiting for one", stacklevel=2)
    for part in parts:
        try:
            task = partial(_solve, model, part, part.read(scan))
        except ValueError as error:
            yield Outcome.failure(part, error)
            continue
        with connected(), warnings.catch_warnings():
            # The data travel in the task on purpose: scattered ones die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = client.submit(task, key=f"slice-{part.slices[0]}-{uuid.uuid4().hex}")
        pending[future] = part
        finished.add(future)
        while len(pending) >= 2 * max(workers(), 1):
            yield collect()
    while pending:
        yield collect()


@contextmanager
def _connected(client: Any, address: str | None) -> Iterator[None]:
    """Name a lost scheduler, which Dask reports in many ways."""
    from concurrent.futures import CancelledError

    from distributed.comm import CommClosedError

    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise ConnectionError(
            f"lost the Dask scheduler at {address}; the finished slices are kept, so start it "
            "again and repeat the command"
        ) from error


def _solve(model: Model, part: Part, data: Any, callback: Callable | None = None) -> Outcome:
    with _one_at_a_time, warnings.catch_warnings():
        warnings.simplefilter("ignore", af.ReconstructionWarning)  # they are in the report
        try:
            op, options = _operator(model, part), model.options(part.views, part.rows)
            result = af.reconstruct(op, data, callback=callback, **options)
        except (ValueError, ArithmeticError) as error:
            return Outcome.failure(part, error)
    if result.status in (af.Status.DIVERGED, af.Status.IMPLAUSIBLE_DATA):
        cause = "; ".join(result.warnings) or f"{result.status}. {result.advice}"
        return Outcome.failure(part, cause)

    report, first = _report(result) | {"data_digest": digest(data)}, part.slices[0]
    diagnostics = {residual_name(first, q): each for q, each in enumerate(result.residual_maps)}
    images = np.stack([image.data for image in result.images])
    if part.planes is None:
        return Outcome(part, [report], images[np.newaxis], diagnostics)
    images = np.moveaxis(images, -1, 0)
    kept = slice(first - part.planes.start, part.slices.stop - part.planes.start)
    if len(images) > kept.stop:
        diagnostics[above_name(first)] = images[kept.stop].copy()
    report["slab"] = [first, part.slices[-1]]
    beams = [required_beam(ray, "a slab") for ray in op.rays]
    shares = determined_shares(beams, Grid.of(op.domain[0]))
    reports = [report | {"determined": round(share, 3)} for share in shares[kept].tolist()]
    return Outcome(part, reports, images[kept], diagnostics)


def _operator(model: Model, part: Part) -> Any:
    """Build a part's operator. The slices of a stack share theirs."""
    if part.planes is not None:
        if empty := [c.name for c, v in zip(model.channels, part.views or ()) if v.stop <= v.start]:
            raise ValueError(f"no ray of {empty[0]} gets there; check bottom and top in [volume]")
        return model.build_operator(part.views, part.planes, part.rows)
    key = digest(replace(model, solver={}))
    if key not in _last_operator:
        _last_operator.clear()
        _last_operator[key] = model.build_operator()
    return _last_operator[key]


def _report(result: Any) -> Report:
    return {
        "status": str(result.status),
        "converged": bool(result.converged),
        "advice": result.advice,
        "iterations": int(result.iterations),
        "residuals": [float(residual) for residual in result.residuals],
        "regularization": float(result.regularization),
        "excluded_rays": int(result.excluded_rays),
        "warnings": list(result.warnings),
        "corrections": {name: str(text) for name, text in result.corrections.items()},
        "residual_map_rms": [float(np.sqrt(np.mean(each**2))) for each in result.residual_maps],
    }
