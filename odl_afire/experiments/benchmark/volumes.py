"""How the time and memory of a volume grow with its number of slices."""

import tempfile
import time
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from ... import io, workflow
from .stopwatch import in_new_process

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
            rows.append(in_new_process(reconstruct_stack, str(path)))
    return rows[1:]


def _write_stack(folder: Path, slices: int, step: int) -> Path:
    """Write the sample as a stack, turning the phantom a little from slice to slice."""
    packaged = resources.files("odl_afire.experiments") / "data"
    with (packaged / "sample.npz").open("rb") as file, np.load(file) as sample:
        spectra = {name: sample[name][::step] for name in ("low_spectrum", "high_spectrum")}
        np.savez(folder / "sample.npz", energies=sample["energies"], **spectra)
        for name in ("low", "high"):
            sinogram = sample[name][::step, ::step]
            np.save(folder / name, [np.roll(sinogram, i, axis=0) for i in range(slices)])
    changes = {
        '[data]\nfile = "sample.npz"': "[data]",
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


def reconstruct_stack(path: str) -> dict[str, float]:
    """Time one stack, from its scan file to its last output."""
    start = time.perf_counter()
    scan = io.load_scan(path)
    if failed := workflow.reconstruct_to(scan, scan.path.parent / "out").failed:
        raise RuntimeError(f"slices failed: {failed}")
    seconds = time.perf_counter() - start
    return {"slices": scan.slices, "seconds": seconds}
