"""Maps as float32 TIFF stacks that carry their pixel size."""

from pathlib import Path

import numpy as np

from .maps import Map
from .placement import as_displayed
from .results import RESULT_VERSION, Reconstruction


def write_tiff(path: Path, result: Reconstruction, chosen: Map) -> None:
    """Write one map in ImageJ's flavour of TIFF, a page per slice."""
    import tifffile

    grid, slices = result.grid, len(result.reports)
    info = f"{chosen.title}\nunit: {chosen.unit}\nodl-afire format version: {RESULT_VERSION}"
    metadata = {"axes": "ZYX", "unit": "cm", "Info": info}
    if grid.slice_spacing is not None:
        metadata["spacing"] = abs(grid.slice_spacing)  # type: ignore[assignment]
    tifffile.imwrite(
        path,
        map(as_displayed, result.planes(chosen)),
        shape=(slices, *grid.shape[::-1]),
        dtype=np.float32,
        imagej=True,
        resolution=tuple(1 / size for size in grid.pixel_size),  # type: ignore[arg-type]
        resolutionunit="CENTIMETER",
        metadata=metadata,
        software="odl-afire",
    )
