"""Writing files and folders so that they appear whole or not at all."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def refuse_existing(paths: Iterable[Path], overwrite: bool = False) -> None:
    """Raise FileExistsError if one of `paths` is there, unless it may be overwritten."""
    for path in paths:
        if not overwrite and (path.exists() or path.is_symlink()):
            raise FileExistsError(
                f"{path} exists: choose another place, or replace it with --force "
                "(overwrite=True in Python)"
            )


@contextmanager
def staged(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden place to write a file or folder, and move it to `path` on success."""
    refuse_existing([path], overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=path.parent))
    draft, previous = stage / path.name, stage / f"{path.name}.previous"
    try:
        yield draft
        refuse_existing([path], overwrite)
        if path.exists() and (path.is_dir() or draft.is_dir()):
            path.rename(previous)  # a rename replaces only a file by a file
        draft.replace(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        shutil.rmtree(stage, ignore_errors=True)


def write_text(path: Path, text: str, overwrite: bool = False) -> None:
    """Write a UTF-8 text file atomically."""
    with staged(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")
