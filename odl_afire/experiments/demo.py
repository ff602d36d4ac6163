"""The demo: a packaged dual-kVp scan, simulated with XCIST, from its scan file to a picture."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import numpy as np

from .. import io, workflow
from ..io.writers.atomic import refuse_existing, staged
from .ellipses import Ellipses

_INPUTS = ("scan.toml", "sample.npz")


def run(out: Path, overwrite: bool = False) -> io.Reconstruction:
    """Write the sample and its scan file to `out`, reconstruct it there, and print the scores."""
    _copy_inputs(out, overwrite)
    print("A water and bone phantom, scanned at 80 and 140 kV on different rays, with noise.")
    print("The first run also compiles the projector.", flush=True)
    scan = io.load_scan(out / "scan.toml")
    result = workflow.reconstruct_to(scan, out, vmi=(60, 100), overwrite=overwrite, progress=True)

    print(f"{result.summary()}\n\n{'g/cm3':20}{'water':>18}{'bone':>18}")
    print(f"{'':20}" + f"{'true':>8}{'measured':>10}" * 2)
    for name, true, measured in region_densities(result, out / "sample.npz"):
        print(f"{name:20}" + "".join(f"{t:8.3f}{m:z10.3f}" for t, m in zip(true, measured)))
    print(f"\nThe picture is {out / 'overview.png'}")
    print(f"The template for your own scan is {out / 'scan.toml'}")
    return result


def _copy_inputs(out: Path, overwrite: bool) -> None:
    packaged = resources.files(__package__) / "data"
    contents = {out / name: (packaged / name).read_bytes() for name in _INPUTS}
    new = [path for path in contents if not path.is_file() or path.read_bytes() != contents[path]]
    refuse_existing(new, overwrite)
    for path in new:
        with staged(path, overwrite) as draft:
            draft.write_bytes(contents[path])


def region_densities(
    result: io.Reconstruction, sample: Path
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each region's name, true densities, and mean densities away from its edges."""
    with np.load(sample) as stored:
        shapes, densities = stored["region_ellipses_mm"] / 10, stored["region_densities"]
        phantom = Ellipses(stored["region_names"].tolist(), shapes, densities)
    for name, true, mask in zip(phantom.names, densities, phantom.regions(result.grid.space())):
        yield name.replace("_", " "), true, result.images[0][:, mask].mean(axis=1)
