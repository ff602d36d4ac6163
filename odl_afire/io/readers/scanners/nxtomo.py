"""NeXus's NXtomo, which keeps views, flat fields and dark fields in one stack, told by a key."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.hdf5 import broken_link
from . import beamline
from .laboratory import white_level
from .record import Record

_VIEW, _FLAT, _DARK = 0, 1, 2
_ENERGIES = (
    "beam/incident_energy",
    "instrument/beam/incident_energy",
    "instrument/monochromator/energy",
)


def recognises(path: Path, text: str) -> bool:
    with beamline.opened(path) as file:
        return bool(_entries(file))


def read(path: Path) -> Record:
    record = Record("NXtomo", path)
    with beamline.opened(path) as file:
        name, *others = _entries(file)
        if others:
            record.notes.append(f"only {name} is taken, and not {', '.join(others)}")
        entry, dataset = file[name], f"{name}/instrument/detector/data"
        detector = entry.get("instrument/detector", {})
        # The ESRF marks the views that only check the alignment in a second key.
        keys = detector.get("image_key_control", detector.get("image_key"))
        if keys is None or (keys[()] == _VIEW).sum() < 2:
            raise ValueError(
                f"{name}/instrument/detector needs an image_key with two or more views"
            )
        keys, data = keys[()], detector.get("data")
        if data is None:
            target = broken_link(detector, "data") or dataset
            record.notes.append(f"the projections are not there yet; they are expected in {target}")
        record.data = {
            "file": (path, ""),
            "dataset": (dataset, ""),
            "frames": (_ranges(keys == _VIEW), "by image_key"),
            "axes": (["view", "slice", "column"], ""),
            **white_level(math.nan, ""),
        }
        for field, key in (("flat", _FLAT), ("dark", _DARK)):
            if (keys == key).any():
                record.data[field] = {"dataset": dataset, "frames": _ranges(keys == key)}, ""

        # Where the sample has a pixel size too, the detector's is that behind the optics.
        across, up = (
            beamline.microns(entry, f"sample/{a}_pixel_size", f"instrument/detector/{a}_pixel_size")
            for a in "xy"
        )
        beamline.describe_beam(
            record,
            math.nan if data is None else data.shape[-1],
            (across, up),
            beamline.kev(entry, *_ENERGIES),
            beamline.angles(entry.get("sample/rotation_angle"), keys == _VIEW, record.notes),
        )
    return record


def _entries(file: Any) -> list[str]:
    """Name the entries and subentries that follow NXtomo."""

    def groups(parent: Any) -> list[tuple[str, Any]]:
        return [(name, node) for name, node in parent.items() if hasattr(node, "items")]

    entries = groups(file)
    entries += [(f"{name}/{key}", sub) for name, entry in entries for key, sub in groups(entry)]
    return [
        name
        for name, entry in entries
        if hasattr(entry.get("definition"), "dtype")
        and beamline.text_of(entry["definition"][()]).lower() == "nxtomo"
    ]


def _ranges(chosen: np.ndarray) -> list:
    """Return the first and last index of each run of True, or of the only one."""
    ends = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2) - [0, 1]
    return ends.tolist() if len(ends) > 1 else ends[0].tolist()
