"""The compiled back-projection of 3D FBP: each column of voxels looks itself up in each view."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.shuffles import SLACK, add_parts, neighbours, repeat
from ..kernels.vectors import Lanes, clip, inlined, kernel, load, maximum, minimum

#: In a helix, the share of the rows at either edge of the detector over which views fade out.
_TAPER = 0.15


class Layout(NamedTuple):
    """How to find a voxel in a table of filtered views: (views, columns, materials, rows + 1).

    The table's first and last column are zero. ``centre`` and ``level`` are the places in it of
    the ray from the source to the axis. ``is_rebinned`` views are parallel when seen from above.
    """

    centre: float
    pitch: float
    level: float
    row_pitch: float
    bottom: float
    thickness: float
    is_curved: bool
    is_rebinned: bool


@inlined
def _locate(
    x: float, y: float, views: np.ndarray, layout: Layout, arc: np.ndarray, found: np.ndarray
) -> None:
    """For each view, find a voxel column's place across the table, its zoom and its gain."""
    for view in range(views.shape[1]):
        cos, sin, closeness = views[0, view], views[1, view], views[2, view]
        across, depth, gain = x * cos + y * sin, (y * cos - x * sin) * closeness, 1.0
        if layout.is_rebinned:
            slant = math.sqrt(max(1 - (across * closeness) ** 2, 0.01))
            zoom = 1 / ((slant + depth) * (1.0 if layout.is_curved else slant))
        else:
            zoom = 1 / (1 + depth)
            across, gain = across * zoom, zoom * zoom
            if layout.is_curved:
                squared, ratio = (across * closeness) ** 2, 0.0
                for term in range(len(arc)):
                    ratio = ratio * squared + arc[term]
                across, gain, zoom = (
                    across * ratio,
                    gain / (1 + squared),
                    zoom / math.sqrt(1 + squared),
                )
        found[0, view] = across * (1 / layout.pitch) + layout.centre
        found[1, view], found[2, view] = zoom * (1 / layout.row_pitch), gain


@kernel
def back_project(
    start: int,
    stop: int,
    points: np.ndarray,
    views: np.ndarray,
    sources: np.ndarray,
    groups: np.ndarray,
    layout: Layout,
    arc: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    numbers: np.ndarray,
    lanes: Lanes,
    parts: Lanes,
) -> None:
    """Add the views to the columns ``start:stop`` of ``sums``, (points, materials, z).

    ``views`` has each one's cosine, sine and inverse source radius, and ``sources`` the height and
    the weight of the source for each of its columns. The views between two bounds in ``groups``
    are summed, or if rebinned, averaged: they see a voxel from one direction.
    """
    size, count, stride = len(lanes), views.shape[1], table.shape[3]
    rows, slices, column = stride - 1, sums.shape[2] - size, len(parts) * stride
    found, indices = np.empty((3, count)), np.empty((2, count), np.int64)
    # For each view: the row of slice 0, the rows per slice, the right column's share, the gain.
    lookups, real = np.empty((6, count), table.dtype), table.dtype.type
    offsets, starts, bottoms, firsts = indices[0], indices[1], lookups[4], lookups[5]
    lane, fade = load(numbers, 0, lanes), 1 / (_TAPER * rows)
    nothing = lane * 0
    zero = repeat(nothing, parts)
    for point in range(start, stop):
        _locate(points[point, 0], points[point, 1], views, layout, arc, found)
        steepest = 1e-9
        for view in range(count):
            place = min(max(found[0, view], 0.0), table.shape[1] - 1.000001)
            left, zoom = np.uint64(place), found[1, view]
            share, height = place - left, sources[view, left, 0]
            height += share * (sources[view, left + np.uint64(1), 0] - height)
            offsets[view] = (view * table.shape[1] + int(place)) * column
            lookups[0, view] = (layout.bottom - height) * zoom + layout.level
            lookups[1, view], lookups[2, view] = layout.thickness * zoom, share
            lookups[3, view] = found[2, view] * sources[view, left, 1]
            steepest = max(steepest, layout.thickness * zoom)

        # As many voxels go in a vector as can share one register of rows.
        used = min(int((size - SLACK) / steepest) + 1, size)
        for z in range(0, slices, used):
            for view in range(count):
                bottoms[view] = lookups[0, view] + real(z) * lookups[1, view]
                firsts[view] = np.floor(min(max(bottoms[view], real(0)), real(rows - 1)))
                starts[view] = offsets[view] + np.int32(firsts[view])
            total = zero
            for group in range(len(groups) - 1):
                weighted, weights = zero, nothing
                for view in range(np.uint64(groups[group]), np.uint64(groups[group + 1])):
                    bottom, step = bottoms[view], lookups[1, view]
                    if layout.is_rebinned and not -1 - used * step < bottom < rows:
                        continue
                    row, weight = lane * step + bottom, nothing + lookups[3, view]
                    if layout.is_rebinned:
                        inside = clip(minimum(row + 0.5, (rows - 0.5) - row) * fade, 0, 1)
                        weight *= inside * inside * (3 - 2 * inside)
                        weights += weight
                    at, row = starts[view], clip(row, 0, rows - 1) - firsts[view]
                    below, above, share = neighbours(table, at, stride, row, parts)
                    beside, diagonal, _ = neighbours(table, at + column, stride, row, parts)
                    below += (beside - below) * lookups[2, view]
                    above += (diagonal - above) * lookups[2, view]
                    weighted += (below + (above - below) * share) * repeat(weight, parts)
                if layout.is_rebinned:
                    weighted *= repeat(1 / maximum(weights, 1e-20), parts)
                total += weighted
            total *= repeat(clip(used - lane, 0, 1), parts)
            add_parts(
                sums, point * len(parts) * sums.shape[2] + z, sums.shape[2], total, lanes, parts
            )


@kernel
def spread(
    start: int,
    stop: int,
    points: np.ndarray,
    views: np.ndarray,
    sources: np.ndarray,
    groups: np.ndarray,
    layout: Layout,
    arc: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
) -> None:
    """The transpose of `back_project`, for one material and the groups of views ``start:stop``.

    It adds ``values``, (points, z), to ``table``, (views, columns, rows + 1).
    """
    rows, slices = table.shape[2] - 1, values.shape[1]
    line, totals = np.empty(rows + 1), np.empty(slices)
    for group in range(start, stop):
        first, count = groups[group], groups[group + 1] - groups[group]
        own = np.ascontiguousarray(views[:, first : first + count])
        found, bottoms, weights = np.empty((3, count)), np.empty(count), np.empty((count, slices))
        for point in range(len(points)):
            _locate(points[point, 0], points[point, 1], own, layout, arc, found)
            totals[:] = 0
            for k in range(count):
                found[0, k] = min(max(found[0, k], 0.0), table.shape[1] - 1.000001)
                left, zoom = int(found[0, k]), found[1, k]
                near, far = sources[first + k, left], sources[first + k, left + 1]
                height = near[0] + (found[0, k] - left) * (far[0] - near[0])
                bottoms[k] = (layout.bottom - height) * zoom + layout.level
                weights[k] = found[2, k] * near[1]
                for z in range(slices if layout.is_rebinned else 0):
                    row = bottoms[k] + z * layout.thickness * zoom
                    inside = min(max(min(row + 0.5, rows - 0.5 - row) / (_TAPER * rows), 0.0), 1.0)
                    weights[k, z] *= inside * inside * (3 - 2 * inside)
                    totals[z] += weights[k, z]
            for k in range(count):
                line[:] = 0
                for z in range(slices):
                    value = values[point, z] * weights[k, z]
                    if layout.is_rebinned:
                        value /= max(totals[z], 1e-20)
                    row = min(max(bottoms[k] + z * layout.thickness * found[1, k], 0.0), rows - 1.0)
                    below = int(row)
                    line[below] += value * (1 - (row - below))
                    line[below + 1] += value * (row - below)
                left = int(found[0, k])
                for i in range(rows):
                    table[first + k, left, i] += line[i] * (1 - (found[0, k] - left))
                    table[first + k, left + 1, i] += line[i] * (found[0, k] - left)
