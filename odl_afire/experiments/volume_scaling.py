"""How the time and memory of a volume grow with its number of slices."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from .. import io

_QUICK_STEP = 4


def measure(slices: Sequence[int] = (5, 50), quick: bool = False) -> list[dict[str, float]]:
    """Reconstruct stacks of the demo's scan into Zarr and TIFF, each in a fresh process.

    Parameters
    ----------
    slices : sequence of int
        The sizes of the stacks.
    quick : bool
        Use a quarter of the views, columns and pixels per side.

    Returns
    -------
    list of dict
        For each stack its ``slices``, the ``seconds`` from loading the scan file to the last
        file written, and the process's ``peak_bytes`` of resident memory. A run of one slice
        comes first and is not reported, so that none of them compiles.
    """
    rows = []
    for count in (1, *slices):
        with tempfile.TemporaryDirectory() as folder:
            path = _write_stack(Path(folder), count, _QUICK_STEP if quick else 1)
            child = subprocess.run([sys.executable, "-m", __name__, path], capture_output=True)
        if child.returncode:
            raise RuntimeError(f"a stack of {count} failed: {child.stderr.decode()[-500:]}")
        rows.append(json.loads(child.stdout))
    return rows[1:]


def _write_stack(folder: Path, slices: int, step: int) -> Path:
    """Write the sample as a stack, turning the phantom a little from slice to slice."""
    packaged = resources.files(__package__) / "data"
    with (packaged / "sample.npz").open("rb") as file, np.load(file) as sample:
        spectra = {name: sample[name][::step] for name in ("low_spectrum", "high_spectrum")}
        np.savez(folder / "sample.npz", energies=sample["energies"], **spectra)
        for name in ("low", "high"):
            sinogram = sample[name][::step, ::step]
            np.save(folder / name, [np.roll(sinogram, i, axis=0) for i in range(slices)])
    changes = {
        'dataset = "low"': 'file = "low.npy", axes = ["slice", "view", "column"]',
        'dataset = "high"': 'file = "high.npy", axes = ["slice", "view", "column"]',
        "columns = 512": f"columns = {512 // step}",
        "views = 480": f"views = {480 // step}",
        "pixels = 256": f"pixels = {256 // step}",
        "1.25 mm": f"{1.25 * step} mm",
        "offset = 0.25": f"offset = {(0.25 - (step - 1) / 2) / step}",
        "# [volume]\n# spacing": "[volume]\nspacing",
    }
    text = (packaged / "scan.toml").read_text(encoding="utf-8")
    for old, new in changes.items():
        text = text.replace(old, new)
    (folder / "scan.toml").write_text(text, encoding="utf-8")
    return folder / "scan.toml"


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would also count the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _run(path: Path) -> dict[str, float]:
    start = time.perf_counter()
    scan = io.load_scan(path)
    if failed := io.reconstruct_to(scan, path.parent / "out").failed:
        raise RuntimeError(f"slices failed: {failed}")
    seconds = time.perf_counter() - start
    return {"slices": scan.slices, "seconds": seconds, "peak_bytes": _peak_bytes()}


if __name__ == "__main__":
    print(json.dumps(_run(Path(sys.argv[1]))))
