"""INTRPL: interpolate the scans onto the same rays, and decompose them ray by ray."""

from typing import Any

import numpy as np

from ..operators import MultispectralTransform
from ..operators.elements import arrays
from ..operators.spectral_sum import SpectralSum
from ..projector.beam import Beam
from ..projector.filtered_back_projection import FilteredBackProjection
from ..solvers.newton import Callback
from ._problem import beams, checked_data, turn_between
from .direct_decomposition import decompose_and_invert

_TURN = 2 * np.pi
#: A gap of more than this many mean view spacings is filled with the opposite rays.
_HOLE_IN_SPACINGS = 2.5
#: No interpolation reaches farther from a view than this angle, or than one view spacing.
_REACH = np.radians(15)


def intrpl(
    op: MultispectralTransform,
    x: Any,
    rhs: Any,
    niter: int = 10,
    callback: Callback | None = None,
    *,
    window: str = "ram-lak",
    cutoff: float = 1.0,
    onto: int = 0,
) -> None:
    """Interpolate each scan linearly onto the rays of one of them, and apply `two_step`.

    The scans may differ in their views, columns and fans. Views wrap around at 2π, and a scan
    of less than a turn continues with its own rays, run backwards: at π, for a parallel beam.
    Beyond the end of a narrower detector, its last column continues.

    Parameters
    ----------
    op
        The forward model, with parallel or fan beams about one axis.
    x, rhs, niter, callback, window, cutoff
        As in `two_step`.
    onto
        The index of the scan whose rays are kept.

    Raises
    ------
    ValueError
        If a scan has no views near some of those to interpolate to.
    """
    data = checked_data(op, x, rhs, niter)
    scans = beams(op)
    if onto not in range(len(scans)):
        raise ValueError(f"expected onto to be the index of one of {len(scans)} scans, got {onto}")
    target, inverse = scans[onto], FilteredBackProjection(op.rays[onto], window, cutoff)
    spectra, sinograms = list(op.spectral_map.sums), arrays(data)
    for q, source in enumerate(scans):
        if op.rays[q] is op.rays[onto]:
            continue
        sinograms[q] = resample(sinograms[q], source, target)
        if len(spectra[q].weights) > 1:
            weights = _at_distances(spectra[q].weights, source, target.distances)
            spectra[q] = SpectralSum(weights, spectra[q].attenuation)
    start = op.projection(x)[onto]
    decompose_and_invert(x, start, spectra, sinograms, inverse, niter, callback)


def resample(sinogram: np.ndarray, source: Beam, target: Beam) -> np.ndarray:
    """Interpolate along the detector, and then between the views, onto another scan's lines."""
    if not np.allclose(source.axis, target.axis):
        raise ValueError(
            f"intrpl needs scans about one axis, got {target.axis.tolist()} and "
            f"{source.axis.tolist()}; use odl_afire.reconstruct"
        )
    views = np.sort(source.angles % _TURN)
    gaps = np.diff(views, append=views[0] + _TURN)
    spacing = (_TURN - gaps.max()) / max(len(views) - 1, 1)
    is_hole = gaps > _HOLE_IN_SPACINGS * spacing

    forwards = _at_distances(sinogram.T, source, target.distances)
    backwards = _at_distances(sinogram.T, source, -target.distances)
    fan_angles = np.arcsin(np.clip(target.distances / source.source_radius, -1, 1))
    result = np.empty(target.shape)
    for j, fan_angle in enumerate(fan_angles):
        # All angles are those at which the source scan would measure a line forwards.
        wanted = target.angles - target.fan_angles[j] + fan_angle
        opposite = (source.angles + np.pi + 2 * fan_angle) % _TURN
        fills = is_hole[np.searchsorted(views, opposite) - 1]
        angles = np.append(source.angles, opposite[fills])
        values = np.append(forwards[j], backwards[j, fills])
        result[:, j] = np.interp(wanted, angles, values, period=_TURN)
        if j == np.abs(target.distances).argmin():
            _check_covered(wanted, angles, max(_REACH, spacing))
    return result


def _at_distances(rows: np.ndarray, beam: Beam, distances: np.ndarray) -> np.ndarray:
    """Interpolate an array with one row per column of a beam, at other distances from the axis."""
    order = np.argsort(beam.distances)
    position = np.interp(distances, beam.distances[order], order)
    left = position.astype(int)
    share = (position - left)[:, None]
    return (1 - share) * rows[left] + share * rows[np.minimum(left + 1, len(rows) - 1)]


def _check_covered(wanted: np.ndarray, measured: np.ndarray, reach: float) -> None:
    ordered = np.sort(measured % _TURN)
    after = np.searchsorted(ordered, wanted % _TURN)
    neighbours = ordered[[after - 1, after % len(ordered)]]
    farthest = turn_between(wanted, neighbours).min(axis=0).max()
    if farthest > reach:
        raise ValueError(
            f"intrpl cannot interpolate to views {np.degrees(farthest):.0f}° from the nearest "
            "measured one; the scans must cover the same directions"
        )
