"""A scan's angles: whether they are in the wrong unit, and whether they miss some directions."""

import numpy as np

from ...projector.geometry.beam import Beam
from ...projector.geometry.coverage import STEEP, elevation, missing_wedge
from ...scanner.findings import Finding
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import central_rows, spread

_TURN = 2 * np.pi
#: A wedge of directions matters from this angle if no scan has it, and from the next if one lacks
#: it, which leaves only the mix of materials open.
_WEDGE, _WEDGE_OF_ONE = np.radians([10, 60])


def missing_angles(beams: list[Beam], radius: float) -> list[Finding]:
    """Say from the geometry alone if some directions are never seen within ``radius``."""
    wedge = missing_wedge(beams, radius)
    alone = max(missing_wedge([beam], radius) for beam in beams)
    if wedge > _WEDGE or alone > _WEDGE_OF_ONE:
        who, wedge = ("the views miss", wedge) if wedge > _WEDGE else ("one spectrum misses", alone)
        message = (
            f"{who} a wedge of {np.degrees(wedge):.0f}° of directions, so the data do not "
            "determine the densities, and edges along those directions are lost; scan half a turn "
            "plus the fan, or a full turn with a detector that is shifted to one side"
        )
        return [Finding.doubt("missing_angles", message, value=float(np.degrees(wedge)))]
    if (slope := min(map(elevation, beams))) > STEEP:
        message = (
            f"all rays cross the slices at {np.degrees(slope):.0f}° or more, as in laminography, "
            "so a cone of directions is missing: the data do not determine the densities, and "
            "layers are blurred along the axis"
        )
        return [Finding.doubt("missing_angles", message, value=float(np.degrees(slope)))]
    return []


def wrong_unit(measured: Measurements) -> list[Finding]:
    """Say if degrees were taken for radians, or the reverse."""
    for q, beam in enumerate(measured.beams):
        span, views = np.ptp(beam.angles), np.flatnonzero(measured.gaps[q].views)
        if span > 90 and not beam.is_helical and _runs_on(measured.data[q], views, beam.angles):
            message = (
                f"the angles of {measured.name(q)} span {span:.0f} radians, yet each view is like "
                "the next, so they seem to be in degrees; convert them with np.radians"
            )
        elif 0.9 * np.pi < np.degrees(span) < 1.1 * _TURN:
            message = (
                f"the angles of {measured.name(q)} span only {np.degrees(span):.2f}°, so they seem "
                "to be radians that were taken for degrees"
            )
        else:
            continue
        return [Finding.doubt("units", message)]
    return []


def _runs_on(data: np.ndarray, views: np.ndarray, angles: np.ndarray) -> bool:
    """Whether views are more like the next one taken than the nearest one around the circle."""

    def change(order: np.ndarray) -> float:
        places = spread(np.arange(len(order) - 1), 32)
        one, other = (central_rows(data[order[places + k]]) for k in (0, 1))
        return float(np.abs(one - other).mean())

    around = views[np.argsort(angles[views] % _TURN)]
    return len(views) > 1 and change(views) < 0.5 * change(around)
