"""Mirror images and quarter turns that a scan shares with its grid.

The integral of a turned image along a ray is the integral of the image along the turned ray. So
when the turned ray is in the scan too, one walk through several turned copies of the image gives
several rays at once, each in a vector lane.
"""

from dataclasses import dataclass

import numpy as np

from .beam import Beam, Grid

#: Rays count as the same when they differ by no more than rounding.
_TOLERANCE = 2e-13

#: A symmetry is an optional mirroring of x, then a number of quarter turns anticlockwise.
_Move = tuple[bool, int]
_GROUPS: list[list[_Move]] = [
    [(False, 0)],
    [(False, 0), (False, 2)],
    [(False, 0), (True, 0)],
    [(False, 0), (True, 2)],
    [(False, turns) for turns in range(4)],
    [(mirror, turns) for mirror in (False, True) for turns in (0, 2)],
    [(mirror, turns) for mirror in (False, True) for turns in range(4)],
]


@dataclass(frozen=True, eq=False)
class Symmetries:
    """A group of symmetries, the identity first, and where each takes each view.

    Attributes
    ----------
    moves
        The mirroring and the quarter turns of each symmetry.
    views
        Shape (symmetries, views): the view that has the moved rays, or -1.
    reverses
        The same shape: whether that view has them in the opposite order.
    """

    moves: list[_Move]
    views: np.ndarray
    reverses: np.ndarray

    @classmethod
    def of(cls, beam: Beam, grid: Grid) -> "Symmetries":
        """Find the group that saves the most work."""
        reach = np.abs(grid.corners).max()
        centred = np.abs(beam.axis - grid.centre).max() <= _TOLERANCE * reach
        square = len(set(grid.shape)) == 1 and np.ptp(grid.pixel) <= _TOLERANCE * grid.pixel[0]
        views = len(beam.angles)
        matches = {move: _match_views(beam, move) for move in _GROUPS[-1 if centred else 0]}
        matches[False, 0] = np.arange(views), np.zeros(views, bool)
        candidates = [
            cls(group, *map(np.array, zip(*(matches[move] for move in group))))
            for group in (_GROUPS if centred else _GROUPS[:1])
            if square or not any(turns % 2 for _, turns in group)
        ]
        return min(candidates, key=lambda candidate: candidate._cost())

    def __len__(self) -> int:
        return len(self.moves)

    def _cost(self) -> float:
        walks = np.sum(1 / np.sum(self.views >= 0, axis=0))
        # Measured: the arithmetic of one more symmetry costs about a tenth of a walk.
        return float(walks * (1 + 0.1 * len(self)))

    def moved_pixels(self, shape: tuple[int, ...]) -> np.ndarray:
        """The flat index of the pixel to which each symmetry takes each: (*shape, symmetries)."""
        pixels = np.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape)
        copies = [np.rot90(pixels, -turns)[:: -1 if mirror else 1] for mirror, turns in self.moves]
        return np.stack(copies, axis=-1)

    def moved_rays(self, view: np.ndarray, column: np.ndarray, columns: int) -> np.ndarray:
        """The flat index of the ray to which each symmetry takes each, or -1: (..., symmetries)."""
        exists = self.views >= 0
        firsts = np.where(exists, self.views * columns + self.reverses * (columns - 1), -1)
        signs = exists * np.where(self.reverses, -1, 1)
        rays = signs.T.astype(np.int32).take(view, axis=0)
        rays = rays * column.astype(np.int32)[..., None]
        rays += firsts.T.astype(np.int32).take(view, axis=0)
        return rays


def _match_views(beam: Beam, move: _Move) -> tuple[np.ndarray, np.ndarray]:
    mirror, turns = move
    distances = beam.distances
    reversible = np.abs(distances + distances[::-1]).max() <= _TOLERANCE * np.abs(distances).max()
    moved = (-beam.angles if mirror else beam.angles) + turns * np.pi / 2
    views, reverses = np.full(len(moved), -1), np.full(len(moved), mirror)
    if reversible or not mirror:
        views = _find_angles(moved, beam.angles)
    if beam.is_parallel and (reversible or mirror):
        # A parallel view from the other side has the same lines, in the opposite order.
        missing = views < 0
        views[missing] = _find_angles(moved + np.pi, beam.angles)[missing]
        reverses[missing] = not mirror
    return views, reverses


def _find_angles(wanted: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The index of each wanted angle among ``angles``, modulo a turn, or -1."""
    order = np.argsort(angles % (2 * np.pi))
    after = np.searchsorted(angles[order] % (2 * np.pi), wanted % (2 * np.pi))
    found = np.full(len(wanted), -1)
    for neighbour in (order[after - 1], order[after % len(order)]):
        same = np.abs(np.angle(np.exp(1j * (angles[neighbour] - wanted)))) <= _TOLERANCE
        found[same] = neighbour[same]
    return found
