"""The typed beam of an ODL geometry or operator, in 2D or 3D."""

import weakref

import numpy as np
import odl
from odl.applications import tomo

from .beam import Beam, Grid, UnsupportedGeometryError
from .cone_beam import ConeBeam

_beams: weakref.WeakKeyDictionary[odl.Operator, Beam | None] = weakref.WeakKeyDictionary()


def read_beam(geometry: tomo.Geometry, grid: Grid | None = None) -> Beam:
    """Describe a 2D geometry as a `Beam` and a 3D one as a `ConeBeam`, or refuse it.

    With a grid, one that does not suit the scan is refused too.
    """
    if grid is None:
        centre = np.asarray(geometry.translation, float)
        grid = Grid((1,) * len(centre), np.zeros(len(centre)), centre)
    is_flat = len(grid.shape) == 2 and getattr(geometry, "ndim", 2) == 2
    return (Beam if is_flat else ConeBeam).of(geometry, grid)


def beam_of(ray: odl.Operator) -> Beam | None:
    """The lines of a 2D or 3D ray transform, or None for any other operator."""
    if not isinstance(ray, tomo.RayTransform):
        return None
    if ray not in _beams:
        try:
            _beams[ray] = read_beam(ray.geometry, Grid.of(ray.domain))
        except UnsupportedGeometryError:
            _beams[ray] = None
    return _beams[ray]


def required_beam(ray: odl.Operator, purpose: str) -> Beam:
    """The lines of a ray transform, or an error that says what they were needed for."""
    if (beam := beam_of(ray)) is None:
        raise UnsupportedGeometryError(
            f"{purpose} needs ray transforms with a parallel, fan or cone geometry, got "
            f"{type(ray).__name__}"
        )
    return beam


def required_cone(ray: odl.Operator, purpose: str) -> ConeBeam:
    """The same for a ray transform that must be 3D."""
    if not isinstance(beam := required_beam(ray, purpose), ConeBeam):
        raise UnsupportedGeometryError(f"{purpose} needs a 3D scan, and this one has no rows")
    return beam


def has_rows(ray: odl.Operator) -> bool:
    """Whether an operator is a 3D ray transform, whose data are (views, columns, rows)."""
    return isinstance(ray, tomo.RayTransform) and ray.range.ndim == 3
