"""The largest inputs that are accepted, and what a run takes, known before it allocates."""

import functools
import os
import sys
from pathlib import Path

SCAN_FILE_BYTES = 2**20
CHANNELS = 64
MATERIALS = 16
COLUMNS = 65_536
ROWS = 65_536
VIEWS = 1_000_000
SLICES = 100_000
PIXELS_PER_SIDE = 16_384
TABLE_VALUES = 2**26


def machine_memory() -> float:
    """Bytes of memory that this process may have; infinite if that cannot be told.

    It is the least of the machine's, the container's or batch job's, and what `ulimit` allows.
    """
    sizes = [float("inf"), *_control_group_limits()]
    if sys.platform != "win32":
        import resource

        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        allowed = (resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        sizes += [size for size in allowed if size != resource.RLIM_INFINITY]
    return min(sizes)


@functools.cache
def _control_group_limits() -> list[int]:
    """Linux's limits on this process's group and on those that hold it."""
    root, own = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    lines = own.read_text().splitlines() if own.is_file() else []
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    files = {
        file
        for group in [Path(), *groups]
        for each in (group, *group.parents)
        for file in (root / each / "memory.max", root / "memory" / each / "memory.limit_in_bytes")
    }
    values = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(value) for value in values if value.isdigit()]


def require_memory(size: float, what: str, fix: str) -> None:
    """Refuse `what` if its `size` in bytes is more than the machine has."""
    if size > (memory := machine_memory()):
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB of memory and this machine has "
            f"{memory / 1e9:.3g} GB: {fix}"
        )


def slice_memory(pixels: float, rays: int, materials: int, itemsize: int) -> float:
    """Estimate the peak bytes of reconstructing one slice; `rays` counts all channels."""
    return 0.5e9 + itemsize * (60.0 * pixels * materials + 12.0 * rays * (materials + 1))


def volume_memory(voxels: float, rays: int, materials: int, itemsize: int) -> float:
    """Estimate the peak bytes of reconstructing a volume in one piece."""
    return 0.6e9 + itemsize * (25.0 * voxels * materials + 6.0 * rays)


def slice_seconds(width: float, rays: int, materials: int) -> float:
    """Estimate the processor time of one slice that is `width` pixels across."""
    return 1.0 + 1e-8 * width * rays * materials


def volume_seconds(width: float, rays: int, materials: int) -> float:
    """Estimate the processor time of a volume that is `width` voxels across."""
    return 5.0 + 2.3e-8 * width * rays * materials
