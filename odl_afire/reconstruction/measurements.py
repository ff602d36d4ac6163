"""A user's data, checked: which rays count, and how much."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import odl

from ..operators import MultispectralTransform
from ..operators.elements import arrays
from ..operators.transform import as_data
from ..projector.beam import has_rows
from .gaps import Gaps

#: The fall in -ln(I/I₀) from one column to the next that marks the rim of a shadow.
_SHADOW_RIM = 0.5


class Transmission(tuple):
    """Data as I/I₀, one array per spectrum, which `reconstruct` takes in place of -ln(I/I₀).

    Unlike a logarithm it can hold the counts at or below the dark field, as zero or less.
    """


@dataclass(frozen=True, eq=False)
class Measurements:
    """The model of a scan, its data with the gaps bridged, and what is known of their noise.

    Arrays are (views, columns) or (views, columns, rows), and are never changed in place.

    Attributes
    ----------
    photons, weights
        As the user gave them, broadcast to each scan's shape. At most one is not None.
    trust
        A factor of at most 1 on each ray's weight, where a correction has lowered it.
    not_finite
        How many rays were left out for being NaN or infinite, and not by the user.
    """

    op: MultispectralTransform
    data: list[np.ndarray]
    gaps: list[Gaps]
    photons: list[np.ndarray] | None = None
    weights: list[np.ndarray] | None = None
    trust: list[np.ndarray] | None = None
    not_finite: int = 0

    @classmethod
    def of(
        cls,
        op: MultispectralTransform,
        rhs: Any,
        weights: Any = None,
        photons: Any = None,
        mask: Any = None,
    ) -> "Measurements":
        """Check the arguments of `reconstruct`, without changing them."""
        if weights is not None and photons is not None:
            raise ValueError("give weights or photons, not both")
        data = arrays(as_data(op, rhs))
        if isinstance(rhs, Transmission):
            with np.errstate(divide="ignore"):
                data = [-np.log(np.maximum(part, 0)) for part in data]
        unwanted = _per_scan(op, False if mask is None else mask, "mask")
        if not all(np.isin(part, (0, 1)).all() for part in unwanted if part.dtype != bool):
            raise ValueError("expected mask to be True for bad rays and False for the others")
        unwanted = [part.astype(bool) for part in unwanted]

        name, given = ("photons", photons) if weights is None else ("weights", weights)
        known = None if given is None else _per_scan(op, given, name)
        for part, values, left_out in zip(known or [], data, unwanted):
            if not np.all((part >= 0) & (part < np.inf), where=np.isfinite(values) & ~left_out):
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
        data = [each.bridged(g) for each, g in zip(gaps, data)]
        photons, weights = (known, None) if weights is None else (None, known)
        return cls(op, data, gaps, photons, weights, None, int(not_finite))

    def precision(self, scan: int) -> np.ndarray:
        """Each ray's inverse variance, up to one factor for the scan. It is zero in the gaps."""
        if self.weights is not None:
            values = self.weights[scan]
        else:
            values = np.exp(-np.clip(self.data[scan], 0, 30))
            values = values if self.photons is None else self.photons[scan] * values
        return np.where(self.gaps[scan].missing, 0.0, values)

    def without(self, rays: Sequence[np.ndarray]) -> "Measurements":
        """The same with more rays left out: those that are True in each scan's array."""
        gaps = [Gaps(each.missing | more) for each, more in zip(self.gaps, rays)]
        return replace(self, gaps=gaps, data=[each.bridged(g) for each, g in zip(gaps, self.data)])


def _unusable(data: np.ndarray) -> np.ndarray:
    """The rays that are not finite, and those that graze a metal which stops others entirely.

    No image on a grid fits that steep rim of a shadow, and the misfit would spread as streaks.
    """
    unusable = ~np.isfinite(data)
    if unusable.any() and data.ndim > 1 and data.shape[1] > 2:
        shadow = data == np.inf
        with np.errstate(invalid="ignore"):
            for way in (1, -1):
                rays, dark = (np.moveaxis(each, 1, -1)[..., ::way] for each in (data, shadow))
                falls = rays[..., 1:-1] - rays[..., 2:] > _SHADOW_RIM
                while (rim := dark[..., :-2] & falls & ~dark[..., 1:-1]).any():
                    dark[..., 1:-1] |= rim
        unusable |= shadow
    return unusable


def _spread(values: np.ndarray, ray: odl.Operator) -> np.ndarray:
    if values.ndim == 1 and has_rows(ray):
        values = values[:, None]
    return np.broadcast_to(values, ray.range.shape)


def _per_scan(op: MultispectralTransform, value: Any, name: str) -> list[np.ndarray]:
    """Broadcast one number, or one number or array per scan, to the scans' shapes."""
    shapes = [space.shape for space in op.range]
    parts: list[Any] = [value] * len(shapes) if np.isscalar(value) else list(value)
    try:
        return [
            _spread(np.asarray(part.data if hasattr(part, "space") else part), ray)
            for part, ray in zip(parts, op.rays, strict=True)
        ]
    except ValueError:
        raise ValueError(
            f"expected {name} to have one entry for each of the {len(shapes)} scans: a number, "
            f"an array over the columns, or an array of the scan's shape, {shapes}"
        ) from None
