"""Phantoms of uniform ellipses: their pixel means, their regions and their exact line integrals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import odl

_SAMPLES_PER_SIDE = 4


@dataclass(frozen=True, eq=False)
class Ellipses:
    """A body and some inserts in it, which do not overlap.

    Attributes
    ----------
    names
        The body's name, then the inserts'.
    shapes
        Rows of the centre's x and y and the half axes along them, in cm.
    densities
        Rows of the basis materials' densities, in g/cm³.
    """

    names: list[str]
    shapes: np.ndarray
    densities: np.ndarray

    def images(self, space: Any) -> np.ndarray:
        """The mean densities in each pixel, (materials, x, y)."""
        fine = odl.uniform_discr(
            space.min_pt, space.max_pt, _SAMPLES_PER_SIDE * np.array(space.shape)
        )
        blocks = space.shape[0], _SAMPLES_PER_SIDE, space.shape[1], _SAMPLES_PER_SIDE
        shares = [(radius < 1).reshape(blocks).mean(axis=(1, 3)) for radius in self._radii(fine)]
        return np.tensordot(self._steps(), shares, (0, 0))

    def regions(self, space: Any) -> list[np.ndarray]:
        """For the body and each insert, the pixels that are well away from any edge."""
        body, *inserts = self._radii(space)
        background = (body < 0.9) & (np.min(inserts, axis=0) >= 1.5)
        return [background, *(radius < 0.6 for radius in inserts)]

    def line_integrals(self, ray: Any) -> np.ndarray:
        """In closed form, along the rays of a ray transform: (materials, views, columns)."""
        geometry, shape = ray.geometry, ray.range.shape
        where = [each.ravel() for each in np.broadcast_arrays(*ray.range.meshgrid)]
        points, along = geometry.det_point_position(*where), geometry.det_to_src(*where)
        normals = along[:, ::-1] * [1, -1]
        chords = []
        for x, y, a, b in self.shapes:
            reach = np.hypot(*(normals * [a, b]).T)
            miss = np.sum((points - [x, y]) * normals, axis=1) / reach
            chords.append(2 * a * b / reach * np.sqrt(np.maximum(1 - miss**2, 0)))
        return np.tensordot(self._steps(), chords, (0, 0)).reshape(-1, *shape)

    def _radii(self, space: Any) -> list[np.ndarray]:
        xs, ys = space.meshgrid
        return [np.hypot((xs - x) / a, (ys - y) / b) for x, y, a, b in self.shapes]

    def _steps(self) -> np.ndarray:
        """What each ellipse adds to the densities around it."""
        return np.vstack([self.densities[:1], self.densities[1:] - self.densities[0]])
