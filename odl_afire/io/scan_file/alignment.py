"""Finding a channel's offset and tilt from a part of its data that is quick to read."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..readers.selection import Selection
from .loaded import Scan

#: At most so many views, columns and rows of a cone beam are used.
_ENOUGH = (240, 384, 192)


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
    small = sample(scan, number)
    geometry, coarse = scan.model.channels[number].geometry, small.model.channels[0].geometry
    for index in dict.fromkeys(int(share * scan.slices) for share in (1 / 2, 1 / 4, 3 / 4)):
        try:
            found = coarse.estimate_alignment(small.read(index)[0])
        except ValueError as error:
            failure = error
        else:
            moved = (found["offset"] - coarse.offset) * coarse.pitch / geometry.pitch
            return found | {"offset": round(geometry.offset + moved, 2)}
    raise failure
