"""The benchmark's table, its figure, and the machine that they belong to."""

import math
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numba

_TOLERANCE = 1e-5


class Row(NamedTuple):
    """A figure, the target that it should be at least or at most, and what it comes from."""

    name: str
    value: float
    sense: str
    target: float
    detail: str = ""

    @property
    def met(self) -> bool:
        """Whether the target holds."""
        return self.value >= self.target if self.sense == ">=" else self.value <= self.target


def rows(found: dict[str, Any]) -> list[Row]:
    """Set the measurements beside their targets."""

    def faster(name: str, slow: float, fast: float, target: float) -> Row:
        return Row(name, slow / fast, ">=", target, f"{fast:.3g} s against {slow:.3g} s")

    def growth(name: str, pair: list[dict], key: str, target: float) -> Row:
        scale, unit = (1e-6, "MB") if key == "peak_bytes" else (1, "s")
        small, large = (each[key] * scale for each in pair)
        return Row(name, large / small, "<=", target, f"{large:.4g} against {small:.4g} {unit}")

    stock, ours, fan, fan_stock = (
        found[name]["per_iteration"] for name in ("stock", "afire", "fan_afire", "fan_stock")
    )
    best, times, sample = found["reconstruct"], found["projector"], found["sample"]
    threads, curve = found["threads"], zip(best["image_errors"], best["seconds"])
    needed, reached = next(
        ((k, seconds) for k, (error, seconds) in enumerate(curve, 1) if error <= _TOLERANCE),
        (math.inf, math.inf),
    )
    table = [
        faster("afire iteration, times faster than stock", stock, ours, 25),
        Row("reconstruct to 1e-5, iterations", needed, "<=", 10),
        faster("reconstruct to 1e-5, times faster than 30 stock", 30 * stock, reached, 100),
        faster("the same, on to its own stop", 30 * stock, best["seconds"][-1], 100),
        faster("flat fan iteration, times faster than stock", fan_stock, fan, 15),
        *(
            faster(f"{name}, times faster than ASTRA", times[f"astra_{k}"], times[f"ours_{k}"], 10)
            for name, k in (("projection", "forward"), ("adjoint", "adjoint"))
        ),
        Row("peak memory, GB", found["rays"][0]["peak_bytes"] / 1e9, "<=", 1),
        growth("10 times the rays, times the time", found["rays"], "seconds", 12),
        growth("10 times the rays, times the memory", found["rays"], "peak_bytes", 10),
        Row(
            "noisy XCIST scan, in stock iterations",
            sample["seconds"] / sample["stock_per_iteration"],
            "<=",
            5,
            f"{sample['seconds']:.3g} s against {sample['stock_per_iteration']:.3g} s",
        ),
        Row("import after ODL's, seconds", found["import_seconds"], "<=", 1),
    ]
    if "2" in threads:
        table.append(faster("two threads, times faster than one", threads["1"], threads["2"], 1.7))
    if "volumes" in found:
        first, second = found["demo_seconds"].values()
        table += [
            growth("50 slices against 5, times the time", found["volumes"], "seconds", 11),
            growth("50 slices against 5, times the memory", found["volumes"], "peak_bytes", 1.3),
            Row("demo with compilation, seconds", first, "<=", 60, f"{second:.3g} s without"),
        ]
    return table


def as_text(table: list[Row]) -> str:
    """The rows, aligned."""
    lines = [f"{'':52}{'measured':>9}  {'target':10}"]
    for row in table:
        target, verdict = f"{row.sense} {row.target:g}", "met" if row.met else "MISSED"
        lines.append(f"{row.name:52}{row.value:9.3g}  {target:10}{verdict:8}{row.detail}".rstrip())
    return "\n".join(lines)


def figure(found: dict[str, Any]) -> Any:
    """The image error against time, on the timing problem."""
    from matplotlib.figure import Figure

    drawn = Figure((7, 4.2), layout="constrained")
    ax = drawn.subplots()
    labels = {
        "reconstruct": "reconstruct, regularization=0",
        "afire": "afire",
        "stock": "stock ODL and ASTRA, first iterations",
    }
    for name, label in labels.items():
        ax.loglog(found[name]["seconds"], found[name]["image_errors"], ".-", label=label)
    ax.axhline(_TOLERANCE, color="gray", linestyle=":")
    ax.set(xlabel="time (s)", ylabel="relative image error", title=found["problem"])
    ax.grid(alpha=0.3)
    ax.legend()
    return drawn


def hardware() -> dict[str, Any]:
    """The processor, the threads in use and the libraries' versions."""
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search("model name.*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    libraries = ("odl-afire", "odl", "astra-toolbox", "numba", "numpy", "scipy")
    return {
        "processor": named[1] if named else platform.processor(),
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
        "threads": numba.get_num_threads(),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in libraries},
    }
