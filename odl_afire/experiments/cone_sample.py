"""The sample of ``odl-afire demo --cone``: balls of bone in a water rod, in closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..physics import Material, Spectrum
from ..projector import cone_geometry
from .ellipsoids import Ellipsoid, line_integrals, voxel_images

ROD = Ellipsoid((1, 0), (0, 0, 0), (4.5, 4, np.inf))
#: Each takes the place of some of the rod's water.
BALLS = {
    "low ball": Ellipsoid((-0.2, 0.4), (2.4, 0, -0.9), (0.9, 0.9, 0.9)),
    "middle ball": Ellipsoid((-0.5, 0.9), (-2.2, 0.3, 0), (1.1, 1.1, 1.1)),
    "high ball": Ellipsoid((-1, 1.8), (0, 2.2, 0.7), (0.9, 0.9, 0.9)),
}
_PHOTONS = 60_000


def transmission(phantom: Sequence[Ellipsoid], geometry: Any, spectrum: Spectrum) -> np.ndarray:
    """Return I/I₀ behind a phantom of water and bone, as (views, columns, rows)."""
    attenuation = [Material.named(name)(spectrum.energies) for name in ("water", "bone")]
    paths = np.moveaxis(line_integrals(phantom, geometry), 0, -1)
    return np.array([np.exp(-view @ attenuation) @ spectrum.weights for view in paths])


def projections() -> dict[str, np.ndarray]:
    """Simulate the counts that data/cone.toml describes, by the names of their files."""
    rng, files = np.random.default_rng(0), {}
    for name, first_angle, spectrum in (
        ("low.npy", 0, Spectrum.tube(80, filters={"Al": 3})),
        ("high.npy", 2, Spectrum.tube(140, filters={"Cu": 1})),
    ):
        geometry = cone_geometry(np.radians(np.arange(first_angle, 360, 4)), 80, 36, 0.22, 30, 45)
        counts = rng.poisson(_PHOTONS * transmission([ROD, *BALLS.values()], geometry, spectrum))
        files[name] = np.ascontiguousarray(counts.swapaxes(1, 2)[:, ::-1], np.uint16)
    return files


def regions(space: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each region's name, its true densities, and its voxels away from the edges."""
    water = Ellipsoid((0, 0), (0, -2, 0), (2, 2, 4))
    for name, ball in {"water": water, **BALLS}.items():
        core = replace(ball, densities=[1], radii=0.6 * np.array(ball.radii))
        yield name, np.add(ROD.densities, ball.densities), voxel_images([core], space, 1)[0] > 0
