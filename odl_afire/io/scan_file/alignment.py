"""Finding a channel's offset and tilt from a part of its data that is quick to read."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...physics.disk_cache import kept_on_disk
from ..readers.selection import Selection
from .geometry import Geometry
from .loaded import Scan
from .model import digest

#: At most so many views, columns and rows of a cone beam are used.
_ENOUGH = (240, 384, 192)
_ESTIMATORS = Path(__file__).parents[2] / "calibration"
_ON_ITS_SIDE = '; if the detector lies on its side, swap "row" and "column" in axes'
_REVERSED = (
    "the data fit the opposite direction of rotation far better: in [geometry], negate the angles "
    "or else switch reverse_columns"
)


def sample(scan: Scan, number: int) -> Scan:
    """A scan of one channel. Of a volume it has the middle turn, binned if it is large."""
    channel, projections = scan.model.channels[number], scan.projections[number]
    part = Selection.whole(*channel.geometry.shape)
    if scan.is_volume:
        angles = channel.geometry.angles
        if getattr(channel.geometry, "feed", 0):
            near = np.flatnonzero(abs(angles - angles[len(angles) // 2]) <= 1.25 * np.pi)
            part = replace(part, views=range(near[0], near[-1] + 1))
        part = part.coarser(*(math.ceil(n / most) for n, most in zip(part.shape, _ENOUGH)))
    model = replace(scan.model, channels=(channel.select(part),))
    return replace(scan, model=model, projections=(projections.select(part),))


def estimate_alignment(scan: Scan, number: int) -> dict[str, Any]:
    """Estimate one channel's `offset`, and its `tilt` if it has rows.

    Of a stack it takes the middle slice, or others if that one is bad or empty.
    """
    small, geometry = sample(scan, number), scan.model.channels[number].geometry
    for index in dict.fromkeys(int(share * scan.slices) for share in (1 / 2, 1 / 4, 3 / 4)):
        try:
            return align(geometry, small.model.channels[0].geometry, small.read(index)[0])
        except ValueError as error:
            failure = error
    raise failure


def align(geometry: Geometry, coarse: Geometry, values: np.ndarray) -> dict[str, Any]:
    """Estimate a geometry's `offset` and `tilt` from the rays and -ln(I/I0) of its `sample`."""
    unknown: dict[str, Any] = {"offset": 0.0} | ({"tilt": 0.0} if values.ndim == 3 else {})
    neutral = replace(coarse, **unknown)

    # Checking, previewing, reconstructing and resuming would each spend seconds on the same answer.
    @kept_on_disk("odl-afire")
    def alignment(_key: str) -> dict[str, Any]:
        return _estimate(neutral, values)

    method = [path.read_bytes() for path in sorted(_ESTIMATORS.glob("*.py"))]
    found = alignment(digest([neutral, values, method]))
    doubts = [_REVERSED if "opposite direction" in text else text for text in found["warnings"]]
    for message in doubts:
        warnings.warn(message, stacklevel=2)
    if "error" in found:
        cause = found["error"] + _ON_ITS_SIDE * (values.ndim == 3)
        raise ValueError(_REVERSED if _REVERSED in doubts else cause)
    offset = -found["offset"] if geometry.reverse_columns else found["offset"]
    offset = geometry.offset + (offset - coarse.offset) * coarse.pitch / geometry.pitch
    return {"offset": round(offset, 2)} | (
        {"tilt": round(found["tilt"], 5)} if "tilt" in found else {}
    )


def _estimate(geometry: Geometry, values: np.ndarray) -> dict[str, Any]:
    from ... import calibration

    found: dict[str, Any]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if values.ndim == 2:
                found = {"offset": calibration.estimate_offset(values, geometry.to_odl())}
            else:
                offset, tilt = calibration.estimate_alignment(values, geometry.to_odl())
                found = {"offset": offset, "tilt": tilt}
        except ValueError as error:
            found = {"error": str(error)}
    return found | {"warnings": [str(w.message) for w in caught if w.category is UserWarning]}
