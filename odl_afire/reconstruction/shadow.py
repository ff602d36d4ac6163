"""How far an object's shadow reaches across the detector, and a scan along its axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..operators import MultispectralTransform
from ..projector.beam import Beam, Grid, beam_of, has_rows
from ..projector.coverage import determined_shares
from .clues.sampling import bin_means, with_rows

#: Attenuation below this share of the object's, or this number of noise levels, is air.
_FAINT, _SIGNIFICANT = 1e-3, 5
#: Up to this share of the object's attenuation, an end may be air with a wrong flat field.
_DIM = 0.1
#: A slice is determined if this share of its field of view is.
_WHOLLY = 0.98


@dataclass(frozen=True)
class Shadow:
    """The shadow in one scan.

    Attributes
    ----------
    reach
        The largest distance from the axis of a ray that meets matter.
    overfills
        Whether the object clearly reaches past the detector.
    """

    reach: float
    overfills: bool

    @classmethod
    def of(cls, data: np.ndarray, beam: Beam) -> "Shadow":
        """Look at the means of a few views and rows at a time."""
        data, distances = with_rows(data), np.abs(beam.distances)
        means = bin_means(data, (max(1, len(data) // 90), 1, min(data.shape[2], 4)))
        darkest = means.max(axis=(0, 2))
        # The short end of a shifted detector is meant to lie in the object's shadow.
        ends = [end for end in (0, -1) if distances[end] > 0.9 * distances.max()]
        noise = np.median(np.abs(np.diff(means[:, ends], axis=0))) if len(means) > 1 else 0
        typical, outer = np.percentile(darkest, 90), float(darkest[ends].max())
        matter = darkest > max(_FAINT * typical, _SIGNIFICANT * noise)
        reach = distances[matter].max() if matter.any() else distances.max()
        return cls(float(reach), bool(outer > max(_DIM * typical, 0.05, 2 * _SIGNIFICANT * noise)))


def determined_planes(op: MultispectralTransform) -> range | None:
    """The slices that every scan sees over half a turn, if the scans are 3D."""
    beams: list[Any] = [has_rows(ray) and beam_of(ray) for ray in op.rays]
    if not all(beams):
        return None
    planes = np.flatnonzero(determined_shares(beams, Grid.of(op.domain[0])) >= _WHOLLY)
    return range(planes[0], planes[-1] + 1) if planes.size else range(0)
