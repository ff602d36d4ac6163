"""Phantoms of ellipsoids, whose line integrals are known in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import odl
from odl.applications import tomo

from ..projector.geometry.poses import Poses

_RAYS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid that adds its densities to whatever it overlaps.

    Attributes
    ----------
    densities
        One for each material, in g/cm³.
    centre, radii
        In cm. An infinite radius along z makes a cylinder.
    angle
        Its turn about z, anticlockwise, in radians.
    """

    densities: Sequence[float]
    centre: Sequence[float]
    radii: Sequence[float]
    angle: float = 0.0

    @property
    def to_ball(self) -> np.ndarray:
        """The matrix that takes vectors from its centre to the unit ball."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) / np.reshape(self.radii, (3, 1))


def line_integrals(ellipsoids: Sequence[Ellipsoid], geometry: tomo.Geometry) -> np.ndarray:
    """The exact projections in any 3D geometry: (materials, views, columns, rows), in g/cm².

    Examples
    --------
    >>> from odl_afire.projector import cone_geometry
    >>> ball = Ellipsoid([2.0], (0, 0, 0), (1.5, 1.5, 1.5))
    >>> line_integrals([ball], cone_geometry([0], 1, 1, 0.1, 50, 80)).round(9).tolist()
    [[[[6.0]]]]
    """
    poses = Poses.of(geometry)
    result = np.zeros((len(ellipsoids[0].densities), *geometry.partition.shape))
    size = max(1, _RAYS_AT_ONCE // result[0, 0].size)
    for start in range(0, result.shape[1], size):
        views = poses.take(slice(start, start + size))
        stretch = np.sqrt(_squares(views, np.eye(3), np.zeros(3))[0])
        for ellipsoid in ellipsoids:
            a, b, c = _squares(views, ellipsoid.to_ball, np.asarray(ellipsoid.centre))
            chords = 2 * stretch / a * np.sqrt(np.maximum(b * b - a * (c - 1), 0))
            for sinogram, density in zip(result, ellipsoid.densities, strict=True):
                if density:
                    sinogram[start : start + size] += density * chords
    return result


def voxel_images(
    ellipsoids: Sequence[Ellipsoid], space: odl.DiscretizedSpace, samples: int = 4
) -> np.ndarray:
    """The mean densities in each voxel, from ``samples`` points each way: (materials, x, y, z)."""
    images = np.zeros((len(ellipsoids[0].densities), *space.shape))
    shifts = (np.arange(samples) + 0.5) / samples - 0.5
    x, y, z = (
        centres[:, None] + side * shifts
        for centres, side in zip(space.grid.coord_vectors, space.cell_sides)
    )
    for ellipsoid in ellipsoids:
        matrix, (x0, y0, z0) = ellipsoid.to_ball, ellipsoid.centre
        u, v = (np.add.outer(row[0] * (x - x0), row[1] * (y - y0)) for row in matrix[:2])
        across = np.swapaxes(u**2 + v**2, 1, 2)
        near = across.min(axis=(2, 3)) < 1
        points = across[near].reshape(-1, samples**2, 1)
        for k, room in enumerate(1 - (matrix[2, 2] * (z - z0)) ** 2):
            if room.max() > 0:
                share = np.mean(points < room, axis=(1, 2))
                images[:, near, k] += np.outer(ellipsoid.densities, share)
    return images


def _squares(poses: Poses, matrix: np.ndarray, centre: np.ndarray) -> list[np.ndarray]:
    """With rays p + t d mapped by a matrix: d·d, d·p and p·p, each (views, columns, rows)."""
    (points, directions), (next_points, next_directions) = poses.rays(0), poses.rays(1)
    p = (points - centre) @ matrix.T, (next_points - points) @ matrix.T
    d = directions @ matrix.T, (next_directions - directions) @ matrix.T
    powers = np.arange(poses.rows) ** np.arange(3.0)[:, None]
    return [
        np.stack([u0 * v0, u0 * v1 + u1 * v0, u1 * v1], axis=-1).sum(axis=-2) @ powers
        for (u0, u1), (v0, v1) in ((d, d), (d, p), (p, p))
    ]
