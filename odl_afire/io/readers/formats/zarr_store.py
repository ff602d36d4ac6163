"""Zarr folders, of version 2 or 3."""

import math
import warnings
from operator import contains
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Index, StoredArray, choose

_MOST_CHUNKS = 10**7


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(path: Path, dataset: str | None) -> StoredArray:
    """Open a Zarr array, or one of a group's."""
    import zarr

    name, node = str(path), zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        members = node.members(max_depth=None)
        arrays = {key: each for key, each in sorted(members) if isinstance(each, zarr.Array)}
        key = choose(path, dataset, {key: (a.shape, a.dtype) for key, a in arrays.items()})
        name, node = f"{path}:{key}", arrays[key]
    elif dataset is not None:
        raise ValueError(f"{path} holds one array, with no name; leave out dataset")
    missing = _missing_chunks(path / node.path, node)
    if missing:
        warnings.warn(_complaint(name, list(missing)), stacklevel=2)

    def read(index: Index) -> Any:
        wanted = [np.atleast_1d(np.arange(size)[i]) for size, i in zip(node.shape, index)]
        touched = [set(cells // step) for cells, step in zip(wanted, node.shards or node.chunks)]
        if lost := [key for key, at in missing.items() if all(map(contains, touched, at))]:
            raise ValueError(_complaint(name, lost))
        return node[index]

    return StoredArray(name, node.shape, node.dtype, read)


def _missing_chunks(folder: Path, array: Any) -> dict[str, tuple[int, ...]]:
    """The places of the chunks that have no file, by its name. Zarr fills them without a word."""
    if array.dtype.kind == "f" and np.isnan(array.fill_value or 0):
        return {}  # such rays are left out, and counted
    counts = [-(-size // step) for size, step in zip(array.shape, array.shards or array.chunks)]
    if math.prod(counts) > _MOST_CHUNKS:
        raise ValueError(f"{folder} has over {_MOST_CHUNKS:,} chunks; save it in larger ones")
    places = ((array.metadata.encode_chunk_key(at), at) for at in np.ndindex(*counts))
    return {key: at for key, at in places if not (folder / key).is_file()}


def _complaint(name: str, keys: list[str]) -> str:
    others = f" and {len(keys) - 1} more" * (len(keys) > 1)
    return (
        f"{name} lacks its chunk {keys[0]}{others}; copy it again, or if the values there are all "
        'meant to be the fill value, save it with config={"write_empty_chunks": True}'
    )
