"""A guess at the outline of an object that is wider than every detector."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...projector.geometry.beam import Beam
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import central_rows, spread

#: The object is taken to be at most this many times as wide as the field of view.
_WIDEST = 2.5
_VIEWS, _COLUMNS = 36, 48


@dataclass(frozen=True)
class Outline:
    """The uniform ellipse, or in 3D the cylinder, whose shadows are most like the data.

    The data leave open how the matter outside the field of view is spread, and that shifts the
    densities inside it. A compact body is the likeliest, so the descent starts from one.
    """

    x: float
    y: float
    half_length: float
    half_width: float
    turn: float
    density: float

    @classmethod
    def fitted(cls, measured: Measurements, beams: list[Beam], material: int) -> "Outline":
        """Fit an ellipse of one material to some rays of each scan."""
        from scipy.optimize import least_squares

        lines = []
        scans = zip(measured.data, measured.gaps, beams, measured.op.spectral_map.sums)
        for data, gaps, beam, spectrum in scans:
            views = spread(np.flatnonzero(gaps.views), _VIEWS)
            columns = np.linspace(0, beam.shape[1] - 1, _COLUMNS).astype(int)
            angles = beam.angles[views, None] - beam.fan_angles[columns]
            offsets = beam.distances[columns] + beam.axis[0] * np.cos(angles)
            offsets += beam.axis[1] * np.sin(angles)
            paths = spectrum.depth(central_rows(data[views])[:, columns], material)
            lines.append([each.ravel() for each in (angles, offsets, paths)])
        angles, offsets, paths = np.concatenate(lines, axis=1)

        field, (x, y) = max(beam.field_radius for beam in beams), beams[0].axis
        typical = max(np.percentile(paths, 75), 1e-6)
        low = x - field, y - field, field / 10, field / 10, -np.inf, 0
        high = x + field, y + field, _WIDEST * field, _WIDEST * field, np.inf, np.inf
        fits = [
            least_squares(
                lambda numbers: cls(*numbers).paths(angles, offsets) - paths,
                (x, y, 1.5 * field, 1.1 * field, turn, typical / (2 * field)),
                bounds=(low, high),
                loss="cauchy",
                f_scale=0.03 * typical,
                max_nfev=40,
            )
            for turn in (0, np.pi / 2)
        ]
        return cls(*min(fits, key=lambda fit: fit.cost).x)

    def paths(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Its line integrals, along the lines with these normals and distances from the origin."""
        a, b = self.half_length, self.half_width
        reach = np.hypot(a * np.cos(angles - self.turn), b * np.sin(angles - self.turn))
        miss = (offsets - self.x * np.cos(angles) - self.y * np.sin(angles)) / reach
        return 2 * self.density * a * b / reach * np.sqrt(np.maximum(1 - miss**2, 0))

    def reach(self, axis: np.ndarray) -> float:
        """A distance from the axis that it does not exceed."""
        return float(np.hypot(*(axis - [self.x, self.y])) + max(self.half_length, self.half_width))

    def image(self, space: Any) -> np.ndarray:
        """Its density on a grid, with an edge one pixel wide."""
        x, y = space.meshgrid[:2]
        turned = (x - self.x + 1j * (y - self.y)) * np.exp(-1j * self.turn)
        radius = np.hypot(turned.real / self.half_length, turned.imag / self.half_width)
        depth = (1 - radius) * np.abs(turned) / np.maximum(radius, 1e-9) + (radius < 0.5) * 1e9
        share = np.clip(0.5 + depth / space.cell_sides[0], 0, 1)
        return np.broadcast_to(self.density * share, space.shape)
