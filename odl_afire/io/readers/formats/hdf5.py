"""HDF5 files, which includes NeXus and MATLAB v7.3."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Index, Layout, StoredArray, choose

_DEEPEST_VIRTUAL = 8


def open_hdf5(path: Path, dataset: str | None, matlab: bool = False) -> StoredArray:
    """Open an HDF5 dataset. MATLAB v7.3 stores its axes reversed, which is undone."""
    import h5py

    step = -1 if matlab else 1
    layouts: dict[str, Layout] = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and name[0] != "#":
            layouts[name] = node.shape[::step], node.dtype

    with h5py.File(path, "r") as file:
        if dataset and dataset.strip("/"):
            if target := broken_link(file, dataset):
                raise ValueError(f"{path}:{dataset} is a link to {target}, which is not there")
            note(dataset.strip("/"), file.get(dataset))  # this also follows links
        if not layouts:
            file.visititems(note)
        key = choose(path, dataset, layouts)
        _require_readable(file[key], f"{path}:{key}")

    def read(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            part = file[key][index[::step]]
        return part.T if matlab else part

    return StoredArray(f"{path}:{key}", *layouts[key], read)


def broken_link(group: Any, name: str) -> str | None:
    """Return where `name` points, if it is a link that leads nowhere."""
    if group.get(name) is not None or name not in group:
        return None
    link = group.get(name, getlink=True)
    return f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path


def _require_readable(node: Any, name: str, depth: int = 0) -> None:
    """Find the parts that are missing, which HDF5 would fill with zeros without a word."""
    import h5py

    if depth > _DEEPEST_VIRTUAL:
        raise ValueError(f"{name} is a virtual dataset that refers to itself")
    _load_filters(node, name)
    if node.dtype.kind in "fiu" and not np.isnan(node.fillvalue) and (lack := _unwritten(node)):
        warnings.warn(
            f"{name}: {lack}, and the rest read as {node.fillvalue:g}; if the scan was cut short, "
            "choose the good views with frames",
            stacklevel=2,
        )
    if not node.is_virtual:
        return
    own = Path(node.file.filename)
    for _, filename, key, selection in node.virtual_sources():
        if "%b" in filename + key:  # HDF5 sizes such a dataset by the parts that it finds
            continue
        found = own if filename == "." else _locate(filename.replace("%%", "%"), own.parent)
        if found is None:
            raise ValueError(f"{name} is a virtual dataset whose part {filename} is missing")
        with h5py.File(found, "r") as file:
            if file.get(key) is None:
                raise ValueError(f"{name} is a virtual dataset whose part {found}:{key} is missing")
            if any(last >= size for last, size in zip(_last_cell(selection), file[key].shape)):
                raise ValueError(f"{name} is a virtual dataset whose part {found} is cut short")
            _require_readable(file[key], f"{found}:{key}", depth + 1)


def _last_cell(selection: Any) -> tuple[int, ...]:
    """Return how far a selection reaches; nothing if it takes whatever there is."""
    import h5py

    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS or _is_unlimited(selection):
        return ()
    return selection.get_select_bounds()[1]


def _is_unlimited(selection: Any) -> bool:
    from h5py import h5s

    if selection.get_select_type() != h5s.SEL_HYPERSLABS or not selection.is_regular_hyperslab():
        return False
    *_, counts, blocks = selection.get_regular_hyperslab()
    return h5s.UNLIMITED in (*counts, *blocks)


def _locate(filename: str, folder: Path) -> Path | None:
    """Look for the file of a virtual dataset's part where HDF5 does."""
    path = Path(filename)
    rest = Path(path.name) if path.is_absolute() else path
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    folders = [*filter(None, prefixes.split(os.pathsep)), folder, "."]
    places = [path] * path.is_absolute() + [Path(str(start), rest) for start in folders]
    return next((place for place in places if place.is_file()), None)


def _load_filters(node: Any, name: str) -> None:
    import h5py

    settings = node.id.get_create_plist()
    for number, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            import hdf5plugin  # noqa: F401  (importing it registers its filters)
        if not h5py.h5z.filter_avail(number):
            raise ValueError(
                f"{name} is compressed with HDF5 filter {number} {label.decode(errors='replace')}, "
                "which neither h5py nor hdf5plugin has; set HDF5_PLUGIN_PATH to its folder"
            )


def _unwritten(node: Any) -> str | None:
    """Say how little of a dataset was written, unless all was."""
    if node.is_virtual:
        places = [source.vspace for source in node.virtual_sources()]
        if any(map(_is_unlimited, places)):
            return None
        unit, expected = "values", node.size
        written = sum(place.get_select_npoints() for place in places)
    elif node.chunks:
        unit, written = "chunks", node.id.get_num_chunks()
        expected = math.prod(-(-size // chunk) for size, chunk in zip(node.shape, node.chunks))
    else:
        unit, expected = "values", node.size
        written = expected if node.external or node.id.get_storage_size() else 0
    if written >= expected:
        return None
    return f"only {written} of its {expected} {unit} were ever written"
