"""Zarr folders, of version 2 or 3."""

import itertools
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import StoredArray, choose

_CHUNKS_NAMED = 3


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
    _warn_of_missing_chunks(path / node.path, node, name)
    return StoredArray(name, node.shape, node.dtype, node.__getitem__)


def _warn_of_missing_chunks(folder: Path, array: Any, name: str) -> None:
    """Zarr writes no chunk that holds only the fill value, so one that was lost looks the same."""
    if array.dtype.kind == "f" and np.isnan(array.fill_value or 0):
        return  # such rays are left out, and counted
    counts = [-(-size // step) for size, step in zip(array.shape, array.shards or array.chunks)]
    places = (np.unravel_index(number, counts) for number in range(math.prod(counts)))
    keys = (array.metadata.encode_chunk_key(tuple(map(int, at))) for at in places)
    missing = (key for key in keys if not (folder / key).is_file())
    if named := ", ".join(itertools.islice(missing, _CHUNKS_NAMED)):
        warnings.warn(
            f"{name} lacks the chunk {named}{' and more' * any(missing)}, where all values read "
            f"as {array.fill_value or 0}; copy it again, or if that is right, save it with "
            'config={"write_empty_chunks": True}',
            stacklevel=2,
        )
