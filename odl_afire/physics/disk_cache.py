"""Keep SpekPy's and XrayDB's answers on disk, because importing them takes over a second."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from importlib import metadata
from pathlib import Path
from typing import Any

_FORMAT_VERSION = 1


def cache_folder() -> Path:
    """Return the user's folder for caches, or the one in ``ODL_AFIRE_CACHE``."""
    if chosen := os.environ.get("ODL_AFIRE_CACHE"):
        return Path(chosen)
    usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(usual or Path.home() / ".cache") / "odl-afire"


def kept_on_disk(library: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Remember a function from JSON values to a JSON value, for each version of `library`.

    A cache that is damaged or cannot be written only costs time.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def remembered(*arguments: Any) -> Any:
            try:
                key = [_FORMAT_VERSION, _version(library), function.__name__, *arguments]
                name = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]
                path = cache_folder() / f"{name}.json"
            except (metadata.PackageNotFoundError, RuntimeError):  # frozen, or without a home
                return function(*arguments)
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                entry = json.loads(path.read_bytes())
                if entry["key"] == key:
                    return entry["value"]
            value = function(*arguments)
            with contextlib.suppress(OSError):
                _write(path, json.dumps({"key": key, "value": value}))
            return value

        return remembered

    return decorate


_version = cache(metadata.version)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_text(text)
        draft.replace(path)
