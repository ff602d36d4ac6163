"""The two measurements of each line that a turn of more than 180° makes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .gaps import Gaps
from .sampling import bin_means, central_rows, spread

_TURN = 2 * np.pi


@dataclass(frozen=True, eq=False)
class OppositeRays:
    """A sample of one scan's rays, each beside the ray that runs back along its line.

    Attributes
    ----------
    values
        (2, pairs): their data, blurred along the detector.
    slopes
        (2, pairs): the change of each value from one column to the next.
    times
        (2, pairs): when each was measured, from 0 in the first view to 1 in the last.
    angles
        (2, pairs): the angles of their views.
    seam
        (2, columns): the first and the last view, if they are at about the same angle.
    """

    values: np.ndarray
    slopes: np.ndarray
    times: np.ndarray
    angles: np.ndarray
    seam: np.ndarray | None = None

    @classmethod
    def of(cls, data: np.ndarray, gaps: Gaps, beam: Any) -> "OppositeRays | None":
        """Pair the rays that are clear of the gaps. None for a helix, or half a turn."""
        if data.ndim == 3 and np.ptp(beam.heights) > beam.row_pitch:
            return None
        kept, size = gaps.views, max(1, data.shape[1] // 96)
        lines = ndimage.gaussian_filter1d(bin_means(central_rows(data), (1, size)), 1.5, axis=1)
        distances, fan = (bin_means(each, [size]) for each in (beam.distances, beam.fan_angles))
        order = np.argsort(distances)
        mirrored = np.interp(-distances, distances[order], order, left=-1, right=-1)
        columns = np.arange(len(distances))
        # The blur bends the first few columns at each end.
        inner = (np.minimum(columns, mirrored) >= 2) & (
            np.maximum(columns, mirrored) < len(fan) - 3
        )

        views = np.flatnonzero(kept)
        view, column = np.meshgrid(spread(views, 64), columns[inner], indexing="ij")
        views = views[np.argsort(beam.angles[views] % _TURN)]
        known = np.append(beam.angles[views] % _TURN, beam.angles[views[0]] % _TURN + _TURN)
        wanted = (beam.angles[view] + np.pi - 2 * fan[column] - known[0]) % _TURN + known[0]
        below = np.clip(np.searchsorted(known, wanted, "right") - 1, 0, len(views) - 1)
        gap = np.diff(known)[below]
        paired = gap <= min(2.5 * np.percentile(np.diff(known), 75), 0.15)
        if paired.sum() < max(0.15 * paired.size, 200):
            return None
        share = ((wanted - known[below]) / gap.clip(1e-12))[paired]
        view, column, below = view[paired], column[paired], below[paired]
        neighbours = views[below], views[(below + 1) % len(views)]

        left = mirrored[column].astype(int)
        across = mirrored[column] - left

        def both(table: np.ndarray) -> np.ndarray:
            early, late = (
                table[each, left] * (1 - across) + table[each, left + 1] * across
                for each in neighbours
            )
            return np.array([table[view, column], early + share * (late - early)], float)

        times = np.array([view, neighbours[0] + share * (neighbours[1] - neighbours[0])])
        slopes = np.gradient(lines, axis=1) / size
        angles = np.array([beam.angles[view], wanted[paired]])
        apart = abs(np.angle(np.exp(1j * (beam.angles[-1] - beam.angles[0]))))
        seam = lines[[0, -1]] if apart < 0.04 and kept[0] and kept[-1] else None
        parts = both(lines), both(slopes), times / (len(kept) - 1), angles
        clear = np.ones(len(view), bool)
        if gaps.count:
            missing = bin_means(central_rows(gaps.missing), (1, size)).astype(np.float32)
            clear = both(ndimage.gaussian_filter1d(missing, 1.5, axis=1)).max(axis=0) < 0.15
        values, slopes, times, angles = (part[:, clear] for part in parts)
        return cls(values, slopes, times, angles, seam) if clear.sum() >= 200 else None

    def with_seam(self) -> "OppositeRays":
        """Add the first and the last view as pairs, 8 times over, if they close a turn."""
        if self.seam is None:
            return self
        values = np.tile(self.seam, 8)
        times, angles = np.zeros((2, *values.shape))
        times[1] = 1
        parts = values, np.gradient(values, axis=1)[[0, 0]], times, angles
        old = self.values, self.slopes, self.times, self.angles
        return OppositeRays(*(np.hstack(pair) for pair in zip(old, parts)))

    @property
    def difference(self) -> np.ndarray:
        """What should be noise alone."""
        return self.values[0] - self.values[1]

    @property
    def offset_effect(self) -> np.ndarray:
        """The difference that would come of a detector offset that is one column too small."""
        return self.slopes[0] - self.slopes[1]
