"""Dividing a scan's views, so that a large scan is worked through a part at a time."""

import numpy as np

from .beam import Beam, Grid
from .symmetry import Symmetries


def view_subsets(beam: Beam, grid: Grid, count: int) -> list[np.ndarray]:
    """Split the views into at most ``count`` subsets, each spread evenly over the scan.

    A view stays with its mirrored and turned copies, which the projector does in one walk.
    """
    views = np.arange(len(beam.angles))
    if count <= 1:
        return [views]
    places, leaders = beam.angles % (2 * np.pi), views
    if len(grid.shape) == 2:
        copies = Symmetries.of(beam, grid).views
        nearest = np.where(copies >= 0, places[copies], np.inf).argmin(axis=0)
        leaders = copies[nearest, views]
    elif beam.is_helical:
        places = beam.angles
    distinct = np.unique(leaders)
    ranks = np.empty(len(views), int)
    ranks[distinct[np.argsort(places[distinct], kind="stable")]] = np.arange(len(distinct))
    return [views[ranks[leaders] % count == k] for k in range(min(count, len(distinct)))]
