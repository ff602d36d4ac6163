"""Discs of water and bone in closed form, and the three kinds of beam that scan them."""

import numpy as np

from odl_afire.projector import fan_geometry, parallel_geometry
from tests.ellipses import exact_sinogram

#: x, y, radius, and the water and bone that each disc adds.
DISCS = [
    (0.5, -0.3, 6, 1, 0),
    (3, 1, 1.2, -1, 1.9),
    (-2, -3, 0.9, -0.5, 0.8),
    (-2, 2, 1.5, -0.7, 0),
]
GEOMETRIES = {
    "parallel": lambda angles, offset: parallel_geometry(angles, 128, 0.12, offset),
    "flat": lambda angles, offset: fan_geometry(angles, 128, 0.26, 20, 40, offset),
    "curved": lambda angles, offset: fan_geometry(angles, 128, 0.26, 20, 40, offset, curved=True),
}


def disc_sinogram(geometry, attenuation=(0.2, 0.5)):
    """The line integrals if water and bone attenuate so much."""
    ellipses = [(x, y, r, r, np.dot(densities, attenuation)) for x, y, r, *densities in DISCS]
    return exact_sinogram(geometry, ellipses)
