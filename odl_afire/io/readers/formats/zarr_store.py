"""Zarr folders, of version 2 or 3."""

from pathlib import Path

from ..arrays import StoredArray, choose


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
    return StoredArray(name, node.shape, node.dtype, node.__getitem__)
