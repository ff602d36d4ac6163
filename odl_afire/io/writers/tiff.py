"""Maps as float32 TIFF stacks that carry their pixel size."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .maps import Map
from .placement import Placement, as_displayed
from .results import RESULT_VERSION, Reconstruction

MIRRORED = (
    "A viewer that stacks the TIFF's pages upwards shows a mirror image of the object; "
    "run again with --format tiff-unmirrored --force to get them in the other order too"
)


def is_mirrored(result: Reconstruction) -> bool:
    """Whether pictures in the order of the slices make a mirror image of the other formats."""
    return len(result.reports) > 1 and Placement.of(result.grid).steps[2] < 0


class _Backwards:
    """Stored slices from the last to the first. A Zarr array takes no negative step."""

    def __init__(self, images: Any) -> None:
        self._images = images

    def __getitem__(self, index: int) -> np.ndarray:
        return self._images[-1 - index]


def write_tiff(path: Path, result: Reconstruction, chosen: Map, unmirrored: bool = False) -> None:
    """Write one map in ImageJ's flavour of TIFF, a page per slice.

    The pages are in the order of the slices, or if `unmirrored`, in that of DICOM's z.
    """
    import tifffile

    grid, slices = result.grid, len(result.reports)
    info = f"{chosen.title}\nunit: {chosen.unit}\nodl-afire format version: {RESULT_VERSION}"
    if is_mirrored(result):
        info += "\npages: from the last slice to the first" if unmirrored else f"\n{MIRRORED}"
        if unmirrored:
            result = replace(result, images=_Backwards(result.images), reports=result.reports[::-1])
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
