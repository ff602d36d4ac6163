"""Numeric arrays in NumPy, HDF5, MATLAB and raw files, read a part at a time."""

import functools
import math
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..sections import suggest

Index = tuple[int | slice, ...]
Layout = tuple[tuple[int, ...], np.dtype]


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a ValueError."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and str(name) in str(error):
            raise
        raise ValueError(f"cannot read {name}: {error or type(error).__name__}") from error


@dataclass(frozen=True)
class StoredArray:
    """An array that stays in its file: indexing reads only the part asked for."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Any]

    def __post_init__(self) -> None:
        if self.dtype.kind not in "fiu":
            raise ValueError(f"{self.name} holds {self.dtype} values, not real numbers")
        if 0 in self.shape:
            raise ValueError(f"{self.name} is empty: its shape is {self.shape}")

    def __getitem__(self, index: Index) -> np.ndarray:
        """Read float64 values; `index` has one entry per axis."""
        size = math.prod(n for n, i in zip(self.shape, index) if isinstance(i, slice))
        limits.require_memory(16 * size, f"reading {self.name}", "check its shape and axes")
        with reading(self.name), np.errstate(invalid="ignore"):
            return np.array(self.read(index), dtype=np.float64)

    def table(self) -> np.ndarray:
        """Read the whole of a small array, without its axes of length one."""
        if math.prod(self.shape) > limits.TABLE_VALUES:
            raise ValueError(
                f"{self.name} has shape {self.shape}; a table may have {limits.TABLE_VALUES} values"
            )
        return self[(slice(None),) * len(self.shape)].squeeze()


def open_raw(
    path: Path, dtype: np.dtype, shape: tuple[int, ...], header_bytes: int = 0
) -> StoredArray:
    """Open a headerless array whose last axis runs fastest."""
    expected, size = header_bytes + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if size != expected:
        raise ValueError(
            f"{path} has {size} bytes, but {dtype.name} of shape {shape} after {header_bytes} "
            f"header bytes makes {expected}; check dtype, shape and header_bytes"
        )
    return StoredArray(
        str(path), shape, dtype, lambda i: np.memmap(path, dtype, "r", header_bytes, shape)[i]
    )


def open_npy(path: Path) -> StoredArray:
    # Mapped anew for each read, so that the pages of finished slices are let go.
    with path.open("rb") as file:
        layout = _npy_layout(file)
    return StoredArray(str(path), *layout, lambda i: _map_npy(path)[i])


def _map_npy(path: Path) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _npy_layout(file: Any) -> Layout:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def open_npz(path: Path, dataset: str | None) -> StoredArray:
    """Open an array in an .npz; it is unpacked to a temporary file when first read."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        layouts = {name[:-4]: _npy_layout(archive.open(name)) for name in members}
    key = _choose(path, dataset, layouts)

    @functools.cache
    def unpacked() -> Path:
        folder = tempfile.mkdtemp(prefix="odl-afire-")
        weakref.finalize(unpacked, shutil.rmtree, folder, ignore_errors=True)
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo(f"{key}.npy").file_size > shutil.disk_usage(folder).free:
                raise ValueError("there is no room to unpack it; save it as .npy or HDF5")
            return Path(archive.extract(f"{key}.npy", folder))

    return StoredArray(f"{path}:{key}", *layouts[key], lambda i: _map_npy(unpacked())[i])


def open_hdf5(path: Path, dataset: str | None, matlab: bool = False) -> StoredArray:
    """Open an HDF5 dataset. MATLAB v7.3 stores its axes reversed, which is undone."""
    import h5py

    step = -1 if matlab else 1
    layouts: dict[str, Layout] = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and name[0] != "#":
            layouts[name] = node.shape[::step], node.dtype

    with h5py.File(path, "r") as file:
        if dataset and dataset.strip("/") and dataset in file:  # this also follows links
            note(dataset.strip("/"), file[dataset])
        if not layouts:
            file.visititems(note)
    key = _choose(path, dataset, layouts)

    def read(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            part = file[key][index[::step]]
        return part.T if matlab else part

    return StoredArray(f"{path}:{key}", *layouts[key], read)


def open_matlab5(path: Path, dataset: str | None) -> StoredArray:
    """Open a variable or a struct's field. This format can only be read whole."""
    from scipy.io import loadmat, whosmat

    variables = {name: math.prod(shape) for name, shape, _ in whosmat(path)}
    root = (dataset or "").strip("/").replace(".", "/").split("/")[0]
    wanted = [root] if root in variables else list(variables)
    size = 16 * sum(variables[name] for name in wanted)
    limits.require_memory(size, f"reading {path}", "save it with -v7.3")
    contents = loadmat(path, variable_names=wanted)
    arrays = dict(item for name in wanted for item in _fields(name, contents[name]))
    key = _choose(path, dataset, {name: (a.shape, a.dtype) for name, a in arrays.items()})
    array = arrays[key]
    return StoredArray(f"{path}:{key}", array.shape, array.dtype, array.__getitem__)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].item())
    elif isinstance(value, np.ndarray):
        yield name, value


def _choose(path: Path, dataset: str | None, layouts: dict[str, Layout]) -> str:
    """Find the array that was named, or else the only one that can be meant."""
    numeric = {name: shape for name, (shape, dtype) in layouts.items() if dtype.kind in "fiu"}
    if not numeric:
        raise ValueError(f"{path} holds no array of real numbers")
    if dataset is not None:
        for name in (dataset.strip("/"), dataset.replace(".", "/")):
            if name in layouts:
                return name
        raise ValueError(f"{path} has no dataset {dataset!r}; {suggest(dataset, numeric)}")
    images = {name: shape for name, shape in numeric.items() if sum(n > 1 for n in shape) > 1}
    candidates = images or numeric
    if len(candidates) > 1:
        listing = ", ".join(f"{name} {shape}" for name, shape in list(candidates.items())[:12])
        raise ValueError(f"{path} holds several arrays; set dataset to one of {listing}")
    return next(iter(candidates))
