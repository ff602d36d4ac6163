"""Mistakes in a scan's geometry that its own views give away."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...sinogram.conjugate_rays import OppositeRays
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import central_rows, spread

_TURN = 2 * np.pi
#: A detector offset that is wrong by fewer columns than this does little harm.
_LEAST_OFFSET = 0.3


def wrong_geometry(measured: Measurements, scan: int, beam: Any, fits_badly: bool) -> str | None:
    """Name a mistake that is beyond doubt, or, if the images fit badly, a likely one."""
    data, gaps, span = measured.data[scan], measured.gaps[scan], np.ptp(beam.angles)
    is_helix = data.ndim == 3 and np.ptp(beam.heights) > beam.row_pitch
    if span > 90 and not is_helix and _runs_on(data, np.flatnonzero(gaps.views), beam.angles):
        return (
            f"the angles of scan {scan} span {span:.0f} radians, yet each view is like the next, "
            "so they seem to be in degrees; convert them with np.radians"
        )
    if 0.9 * np.pi < np.degrees(span) < 1.1 * _TURN:
        return (
            f"the angles of scan {scan} span only {np.degrees(span):.2f}°, so they seem to be "
            "radians that were taken for degrees"
        )
    pairs = OppositeRays.of(data, gaps, beam)
    if pairs is None:
        return None
    difference, effect = pairs.difference, pairs.offset_effect
    offset = difference @ effect / max(effect @ effect, 1e-30)
    if abs(offset) > _LEAST_OFFSET and np.var(difference - offset * effect) < difference.var() / 2:
        return (
            f"opposite rays of scan {scan} disagree as if the geometry's detector offset were off "
            f'by about {abs(offset):.1f} columns; find it with estimate_offset, or offset = "auto"'
        )
    if not fits_badly:
        return None
    backwards = OppositeRays.of(data, gaps, replace(beam, angles=-beam.angles))
    if backwards and backwards.difference.std() < 0.5 * difference.std():
        return (
            f"opposite rays of scan {scan} agree far better if it turns the other way; in the "
            "geometry, negate the angles, or else reverse the columns"
        )
    if pairs.seam is not None:
        first, second, before, last = central_rows(data[[0, 1, -2, -1]])
        if np.std(first - last) > 2 * max(np.std(first - second), np.std(last - before)):
            return (
                f"the last view of scan {scan} does not lead back into its first, so the object "
                "moved during the scan, or else the step between its angles is wrong"
            )
    return None


def _runs_on(data: np.ndarray, views: np.ndarray, angles: np.ndarray) -> bool:
    """Whether views are more like the next one taken than the nearest one around the circle."""

    def change(order: np.ndarray) -> float:
        places = spread(np.arange(len(order) - 1), 32)
        one, other = (central_rows(data[order[places + k]]) for k in (0, 1))
        return float(np.abs(one - other).mean())

    around = views[np.argsort(angles[views] % _TURN)]
    return len(views) > 1 and change(views) < 0.5 * change(around)
