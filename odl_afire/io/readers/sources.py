"""Finding the array that a table of the scan file points to: a file, a TIFF stack or a folder."""

import glob
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..sections import Section
from . import arrays
from .arrays import Index, StoredArray

_DTYPES = "uint8 uint16 uint32 uint64 int8 int16 int32 int64 float16 float32 float64".split()  # noqa: SIM905
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "matlab7.3": (b"MATLAB 7.3",),
    "matlab5": (b"MATLAB 5.0",),
    "hdf5": (b"\x89HDF",),
}


def array_format(path: Path) -> str | None:
    """Tell an array file's format from its first bytes; None for text and raw files."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}; paths are relative to the scan file")
    with arrays.reading(path), path.open("rb") as file:
        start = file.read(16)
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    return "hdf5" if path.suffix.lower() in (".h5", ".hdf5", ".nxs") else None


def is_text(section: Section) -> bool:
    """Whether the section's file is a text table rather than an array file."""
    with section.blame("file"):
        return "dtype" not in section and array_format(section.path()) is None


def open_array(section: Section) -> StoredArray:
    """Open the array under a section's `file`, without reading its values."""
    path = section.path()
    with section.blame():
        if path.is_dir() or (not path.exists() and "*" in path.name):
            return _open_series(path, section)
        return _open_file(path, section)


def read_values(section: Section, units: dict[str, float]) -> np.ndarray:
    """Read a list of quantities, from `values` or an array file, and apply its `unit`."""
    if section.one_of("file", "values") == "values":
        values = np.array([item.number("values") for item in section.each("values")], float)
    else:
        values = np.atleast_1d(open_array(section).table())
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise section.error("", f"expected one list of finite numbers, got shape {values.shape}")
    return values * section.unit("unit", units)


def _open_file(path: Path, section: Section) -> StoredArray:
    kind, dataset = array_format(path), section.text("dataset", None)
    if kind is None or "dtype" in section:
        if "dtype" not in section:
            raise ValueError(
                f"{path} is not a NumPy, TIFF, HDF5 or MATLAB file; for raw binary give dtype "
                "and shape"
            )
        section.forbid("dataset", "a raw file has no datasets")
        order = (
            "<" if section.choice("byte_order", ("little", "big"), "little") == "little" else ">"
        )
        dtype = np.dtype(section.choice("dtype", _DTYPES)).newbyteorder(order)  # type: ignore
        shape = tuple(item.integer("shape", 1, 2**40) for item in section.each("shape"))
        return arrays.open_raw(path, dtype, shape, section.integer("header_bytes", 0, 2**40, 0))
    section.forbid("shape byte_order header_bytes", f"only for raw files, and {path} is {kind}")
    if kind in ("npy", "tiff"):
        section.forbid("dataset", f"{path} holds one array, with no name")
    with arrays.reading(path):
        match kind:
            case "npy":
                return arrays.open_npy(path)
            case "npz":
                return arrays.open_npz(path, dataset)
            case "tiff":
                return _open_tiff(path)
            case "matlab5":
                return arrays.open_matlab5(path, dataset)
        return arrays.open_hdf5(path, dataset, matlab=kind == "matlab7.3")


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sort by name, with the numbers in a name compared by value.

    >>> [path.name for path in natural_order(map(Path, ["p10.tif", "p9.tif"]))]
    ['p9.tif', 'p10.tif']
    """

    def key(path: Path) -> list:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(paths, key=key)


def _open_series(path: Path, section: Section) -> StoredArray:
    """Stack the TIFFs of a folder, or the files of a pattern, along a new first axis."""
    if path.is_dir():
        found = [p for p in path.iterdir() if p.suffix.lower() in (".tif", ".tiff")]
    else:
        found = list(path.parent.glob(glob.escape(path.name).replace("[*]", "*")))
    files = natural_order(p for p in found if not p.name.startswith("."))
    if not files:
        raise ValueError(f"no {'TIFF files in' if path.is_dir() else 'files match'} {path}")
    families = {re.sub(r"\d+", "*", file.stem.lower()): file.name for file in files}
    if len(families) > 1 and path.is_dir():
        raise ValueError(
            f"{path} mixes files such as {' and '.join(list(families.values())[:3])}; "
            f'choose some with a pattern, as in file = "{path.name}/proj_*.tif"'
        )
    first = _open_file(files[0], section)

    def part(number: int, index: Index) -> np.ndarray:
        array = _open_file(files[number], section)
        if array.shape != first.shape:
            raise ValueError(f"{array.name} has shape {array.shape}, the first has {first.shape}")
        return array[index]

    numbers = np.arange(len(files))
    shape = (len(files), *first.shape)
    return StoredArray(str(path), shape, first.dtype, lambda i: _gather(numbers, part, i))


def _gather(numbers: np.ndarray, part: Callable[[int, Index], Any], index: Index) -> np.ndarray:
    """Index an array that is stored in parts, whose `numbers` make up its first axes."""
    chosen, inner = np.asarray(numbers[index[: numbers.ndim]]), index[numbers.ndim :]
    # Copied, or each row would keep its whole page in memory.
    parts = np.array([np.array(part(int(number), inner)) for number in chosen.flat])
    return parts.reshape(chosen.shape + parts.shape[1:])


def _open_tiff(path: Path) -> StoredArray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, count = file.series[0], len(file.pages)
        page_shape, dtype = series.keyframe.shape, np.dtype(series.dtype)
        if any(other.keyframe.shape != page_shape for other in file.series):
            raise ValueError(f"the pages of {path} differ in shape")
        shape = series.shape if len(file.series) == 1 else (count, *page_shape)
        offset = series.dataoffset if len(file.series) == 1 else None
        stored = dtype.newbyteorder(file.byteorder)
    if offset is not None:
        return StoredArray(
            str(path), shape, dtype, lambda i: np.memmap(path, stored, "r", offset, shape)[i]
        )
    limits.require_memory(np.prod(page_shape, dtype=float) * 8, f"a page of {path}", "split it")
    if shape[-len(page_shape) :] != page_shape:
        shape = (count, *page_shape)
    numbers = np.arange(count).reshape(shape[: -len(page_shape)])

    def read(index: Index) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            if file.pages.first.compression in tifffile.TIFF.DECOMPRESSORS:
                return _gather(numbers, lambda n, i: file.pages[n].asarray()[i], index)
        # Without imagecodecs, tifffile lacks LZW; Pillow comes with Matplotlib and has it.
        from PIL import Image, ImageSequence

        with Image.open(path) as image:
            pages = ImageSequence.Iterator(image)
            return _gather(numbers, lambda n, i: np.asarray(pages[n])[i], index)

    return StoredArray(str(path), shape, dtype, read)
