"""Keeping the binned solve while a run is unfinished, as a NumPy archive of plain arrays."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...io.writers.atomic import staged
from ...scanner.effects import EFFECTS
from .cells import Cells
from .faults import Faults
from .start import Start, Volume
from .veil import Veil

_VERSION = 1
_KINDS = {kind.__name__: kind for kind in (Start, Volume, Cells, Faults, Veil, *EFFECTS)}


def write_start(path: Path, start: Start, digest: str) -> None:
    """Store a start with the digest of the data that it was made from."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array_{len(arrays)}"] = value
            return {"$array": name}
        if isinstance(value, np.generic):
            return value.item()
        names = [each.name for each in dataclasses.fields(value) if each.init]
        return {"$kind": type(value).__name__} | {name: getattr(value, name) for name in names}

    text = json.dumps(start, default=encode)
    with staged(path, overwrite=True) as draft:
        np.savez(draft, version=_VERSION, digest=digest, start=text, **arrays)


def read_start(path: Path, digest: str) -> Start | None:
    """The start of these data, or None if the file is missing, damaged or of others."""

    def decode(fields: dict[str, Any]) -> Any:
        if "$array" in fields:
            return archive[fields["$array"]]
        if "$kind" not in fields:
            return fields
        kind = _KINDS[fields.pop("$kind")]
        return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive["version"] != _VERSION or archive["digest"] != digest:
                return None
            return json.loads(str(archive["start"]), object_hook=decode)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
