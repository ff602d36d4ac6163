"""The largest inputs that are accepted, checked before anything of that size is allocated."""

import os
from pathlib import Path

SCAN_FILE_BYTES = 2**20
CHANNELS = 64
MATERIALS = 16
COLUMNS = 65_536
VIEWS = 200_000
SLICES = 100_000
PIXELS_PER_SIDE = 16_384
TABLE_VALUES = 2**26


def machine_memory() -> float:
    """Bytes of memory on this machine or in this container; infinite if it cannot be told."""
    sizes = [float("inf")]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (limit := container.read_text().strip()).isdigit():
        sizes.append(int(limit))
    return min(sizes)


def require_memory(size: float, what: str, fix: str) -> None:
    """Refuse `what` if its `size` in bytes is more than the machine has."""
    if size > (memory := machine_memory()):
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB of memory and this machine has "
            f"{memory / 1e9:.3g} GB: {fix}"
        )


def slice_memory(pixels: int, rays: int, materials: int, itemsize: int) -> float:
    """Estimate the peak bytes of reconstructing one slice; `rays` counts all channels."""
    return 0.5e9 + itemsize * (60.0 * pixels * materials + 12.0 * rays * (materials + 1))
