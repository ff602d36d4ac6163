"""Directions that a scan never sees, which follow from its geometry alone."""

import numpy as np

from ..projector.geometry.beam import WEDGE, Beam
from ..projector.geometry.coverage import STEEP, elevation, missing_wedge
from .findings import Finding

#: A wedge that only one scan lacks leaves just the mix of materials open, and may be this wide.
_WEDGE_OF_ONE = np.radians(60)


def missing_angles(beams: list[Beam], radius: float) -> list[Finding]:
    """Say from the geometry alone if some directions are never seen within ``radius``."""
    wedge = missing_wedge(beams, radius)
    alone = max(missing_wedge([beam], radius) for beam in beams)
    if wedge > WEDGE or alone > _WEDGE_OF_ONE:
        who, wedge = ("the views miss", wedge) if wedge > WEDGE else ("one spectrum misses", alone)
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
