"""Costs that only a fresh process shows: memory, importing and compiling."""

import tempfile

from ...reconstruction.steps import reconstruct
from .speed import timing_problem
from .stopwatch import fastest, run_python

_IMPORT = """
import time
import odl, odl.applications.tomo
start = time.perf_counter()
from odl_afire import *
print(time.perf_counter() - start)
"""
_DEMO = """
import time
start = time.perf_counter()
import sys, pathlib
from odl_afire.experiments import demo
demo.run(pathlib.Path(sys.argv[1]), overwrite=True)
print(time.perf_counter() - start)
"""


def solve(shrink: int, ray_factor: float) -> dict[str, float]:
    """Simulate the timing problem, and time eight iterations of `reconstruct` on it."""
    problem = timing_problem(shrink, ray_factor)
    options = {"regularization": 0, "niter": 8, "tol": 0}
    seconds = fastest(lambda: reconstruct(problem.op, problem.data, **options), 3)  # type: ignore[arg-type]
    return {"rays": sum(space.size for space in problem.op.range), "seconds": seconds}


def import_seconds() -> float:
    """What importing every public name adds to importing ODL."""
    return min(run_python(_IMPORT) for _ in range(2))


def demo_seconds() -> dict[str, float]:
    """The demo with no compiled kernels on disk, and then again with them."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
        return {run: run_python(_DEMO, out, NUMBA_CACHE_DIR=cache) for run in ("first", "second")}
