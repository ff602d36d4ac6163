"""A calibration's file: a NumPy archive of plain arrays, with a header in JSON."""

import io
import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..physics import Spectrum
from ..physics.tables.text import FilePath
from .channel import Channel
from .rig import Rig

_FORMAT, _VERSION = "odl-afire calibration", 1
_PARTS: dict[str, Any] = {kind.__name__: kind for kind in (Channel, Rig, Spectrum)}
Built = TypeVar("Built")


def write(path: FilePath, fields: Mapping[str, Any], overwrite: bool) -> None:
    """Store a calibration's fields, so that the file appears whole or not at all."""
    path = Path(path)
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            arrays[name := f"array_{len(arrays)}"] = value
            return {"array": name}
        return {"part": type(value).__name__, **vars(value)}

    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists: choose another place, or replace it with --force "
            "(overwrite=True in Python)"
        )
    header = json.dumps({"format": _FORMAT, "version": _VERSION, **fields}, default=encode)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as stage:
        with open(Path(stage, path.name), "wb") as file:
            np.savez_compressed(file, header=header, allow_pickle=False, **arrays)
        os.replace(file.name, path)


def read(path: FilePath, build: Callable[..., Built]) -> Built:
    """Call ``build`` with the fields that `write` stored."""
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            kind, version = header.pop("format"), header.pop("version")
            if (kind, version) == (_FORMAT, _VERSION):
                return build(**_decoded(header, archive))
    except (KeyError, TypeError, ValueError, AttributeError, zipfile.BadZipFile, zlib.error):
        kind = None
    if kind == _FORMAT:
        raise ValueError(
            f"{path} is a calibration of version {version}, and this odl-afire reads version "
            f"{_VERSION}: upgrade it, or calibrate again"
        )
    raise ValueError(
        f"{path} is not a calibration, or it is damaged: expected a file from `odl-afire "
        "calibrate` or Calibration.save"
    )


def _decoded(value: Any, archive: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(each, archive) for each in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        if not np.isfinite(array := archive[value["array"]]).all():
            raise ValueError("an array is not finite")
        return array
    fields = {key: _decoded(each, archive) for key, each in value.items() if key != "part"}
    return _PARTS[value["part"]](**fields) if "part" in value else fields
