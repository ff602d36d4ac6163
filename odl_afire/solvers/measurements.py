"""A user's data, checked: which rays count, and how much."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import odl

from ..operators.elements import arrays
from ..operators.transform import as_data

#: The fall in -ln(I/I₀) from one column to the next that marks the rim of a shadow.
_SHADOW_RIM = 0.5


class Gaps:
    """The rays of one scan that are left out."""

    def __init__(self, missing: np.ndarray) -> None:
        self.missing, self.count = missing, int(np.count_nonzero(missing))
        rows = missing.reshape(-1, missing.shape[-1])
        #: The views (rows) that have at least one ray left.
        self.views: np.ndarray = np.logical_not(rows.all(axis=1))
        self._bad = np.flatnonzero(missing) if self.count else np.empty(0, int)
        if self.count:
            columns, flat = rows.shape[1], np.arange(missing.size).reshape(rows.shape)
            left = np.maximum.accumulate(np.where(rows, -1, flat), axis=1)[rows]
            reversed_ = np.where(rows, missing.size, flat)[:, ::-1]
            right = np.minimum.accumulate(reversed_, axis=1)[:, ::-1][rows]
            left, right = (
                np.where(left < 0, right, left),
                np.where(right == missing.size, left, right),
            )
            in_view = self.views[self._bad // columns]
            self._neighbours = np.where(in_view, [left, right], self._bad)
            self._share = (self._bad - left) / np.maximum(right - left, 1) * (right > left)

    def bridge(self, sinogram: np.ndarray) -> None:
        """Interpolate along the detector across each gap, in place. Lost views become zero."""
        if self.count:
            sinogram.flat[self._bad] = 0
            left, right = sinogram.flat[self._neighbours]
            sinogram.flat[self._bad] = left + self._share * (right - left)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Each scan's data with its gaps bridged, and what is known of its noise.

    Attributes
    ----------
    precisions
        Each ray's inverse variance, up to one factor, or None if it is not known.
    not_finite
        How many rays were left out for being NaN or infinite, and not by the user.
    """

    data: list[np.ndarray]
    gaps: list[Gaps]
    precisions: list[np.ndarray] | None
    not_finite: int

    @classmethod
    def of(
        cls, op: odl.Operator, rhs: Any, weights: Any, photons: Any, mask: Any
    ) -> "Measurements":
        """Check the arguments of `reconstruct`, without changing them."""
        if weights is not None and photons is not None:
            raise ValueError("give weights or photons, not both")
        data = arrays(as_data(op, rhs))
        unwanted = _per_scan(op, False if mask is None else mask, "mask")
        if not all(np.isin(part, (0, 1)).all() for part in unwanted if part.dtype != bool):
            raise ValueError("expected mask to be True for bad rays and False for the others")
        unwanted = [part.astype(bool) for part in unwanted]

        name, given = ("photons", photons) if weights is None else ("weights", weights)
        precisions = None if given is None else _per_scan(op, given, name)
        if precisions is not None:
            for part, values, left_out in zip(precisions, data, unwanted):
                used = part[np.isfinite(values) & ~left_out]
                if not np.all((used >= 0) & (used < np.inf)):
                    raise ValueError(f"expected {name} to be finite and not negative")
                left_out |= part == 0

        scans = list(zip(data, unwanted))
        not_finite = sum(np.count_nonzero(~np.isfinite(g) & ~left_out) for g, left_out in scans)
        gaps = [Gaps(left_out | _unusable(g)) for g, left_out in scans]
        for q, each in enumerate(gaps):
            if not each.views.any():
                raise ValueError(
                    f"scan {q} has no ray left: all are NaN, infinite, masked or of zero weight; "
                    "note that mask is True for the rays to leave out"
                )
            if each.count:
                data[q] = data[q].copy()
                each.bridge(data[q])
        if precisions is not None:
            precisions = [np.where(each.missing, 0.0, part) for part, each in zip(precisions, gaps)]
        if photons is not None and precisions is not None:
            precisions = [part * np.exp(-np.clip(g, 0, 30)) for part, g in zip(precisions, data)]
        return cls(data, gaps, precisions, int(not_finite))


def _unusable(data: np.ndarray) -> np.ndarray:
    """The rays that are not finite, and those that graze a metal which stops others entirely.

    No image on a grid fits that steep rim of a shadow, and the misfit would spread as streaks.
    """
    unusable = ~np.isfinite(data)
    if unusable.any() and data.shape[-1] > 2:
        shadow = data == np.inf
        with np.errstate(invalid="ignore"):
            for way in (1, -1):
                rays, dark = data[..., ::way], shadow[..., ::way]
                falls = rays[..., 1:-1] - rays[..., 2:] > _SHADOW_RIM
                while (rim := dark[..., :-2] & falls & ~dark[..., 1:-1]).any():
                    dark[..., 1:-1] |= rim
        unusable |= shadow
    return unusable


def _per_scan(op: odl.Operator, value: Any, name: str) -> list[np.ndarray]:
    """Broadcast one number, or one number or array per scan, to the scans' shapes."""
    shapes = [space.shape for space in op.range]
    parts: list[Any] = [value] * len(shapes) if np.isscalar(value) else list(value)
    try:
        return [
            np.broadcast_to(part.data if hasattr(part, "space") else part, shape)
            for part, shape in zip(parts, shapes, strict=True)
        ]
    except ValueError:
        raise ValueError(
            f"expected {name} to have one entry for each of the {len(shapes)} scans: a number, "
            f"an array over the columns, or an array of the scan's shape, {shapes}"
        ) from None
