"""ODL geometries from the numbers on a scanner's data sheet."""

import numpy as np
import odl
from numpy.typing import ArrayLike
from odl.applications import tomo

from .pickling import Shifts


def parallel_geometry(
    angles: ArrayLike,
    columns: int,
    pitch: float,
    offset: float = 0.0,
    *,
    rows: int | None = None,
    row_pitch: float | None = None,
    row_offset: float = 0.0,
    tilt: float = 0.0,
) -> tomo.Parallel2dGeometry | tomo.Parallel3dAxisGeometry:
    """Return a parallel-beam geometry: a 3D one, if it has ``rows``.

    Parameters
    ----------
    angles
        Increasing view angles in radians. See `sort_views` for any others.
    columns
        The number of detector columns.
    pitch
        Their spacing in cm.
    offset
        The shift of the detector in columns: column ``j`` is at
        ``(j - (columns - 1) / 2 + offset) * pitch``.
    rows, row_pitch, row_offset, tilt
        As in `cone_geometry`.

    Examples
    --------
    >>> parallel_geometry([0, 1], 3, 0.5, offset=0.25).det_partition.coord_vectors[0].tolist()
    [-0.375, 0.125, 0.625]
    """
    views, across = view_partition(angles), cell_partition(columns, pitch, offset)
    if rows is None:
        if row_pitch is not None or row_offset or tilt:
            raise ValueError("row_pitch, row_offset and tilt are for a 3D scan; give rows too")
        return tomo.Parallel2dGeometry(views, across)
    along = cell_partition(rows, pitch if row_pitch is None else row_pitch, row_offset, "rows")
    return tomo.Parallel3dAxisGeometry(views, across.append(along), det_axes_init=_axes(tilt))


def fan_geometry(
    angles: ArrayLike,
    columns: int,
    pitch: float,
    source_to_axis: float,
    source_to_detector: float,
    offset: float = 0.0,
    curved: bool = False,
) -> tomo.FanBeamGeometry:
    """Return a fan-beam geometry.

    Parameters
    ----------
    angles, columns, pitch, offset
        As in `parallel_geometry`. The pitch is measured on the detector, along its arc if any.
    source_to_axis, source_to_detector
        Distances in cm.
    curved
        Whether the detector is an arc about the source.
    """
    _check_distances(source_to_axis, source_to_detector)
    # ODL parametrises a curved detector by the angle.
    detector = cell_partition(columns, pitch / source_to_detector if curved else pitch, offset)
    return tomo.FanBeamGeometry(
        view_partition(angles),
        detector,
        source_to_axis,
        source_to_detector - source_to_axis,
        det_curvature_radius=source_to_detector if curved else None,
        src_shift_func=Shifts.none(2),
        det_shift_func=Shifts.none(2),
    )


def cone_geometry(
    angles: ArrayLike,
    columns: int,
    rows: int,
    pitch: float,
    source_to_axis: float,
    source_to_detector: float,
    *,
    row_pitch: float | None = None,
    offset: float = 0.0,
    row_offset: float = 0.0,
    curved: bool = False,
    feed: float = 0.0,
    height: float = 0.0,
    tilt: float = 0.0,
) -> tomo.ConeBeamGeometry:
    """Return a circular or helical cone-beam geometry, which turns about z.

    Parameters
    ----------
    angles, columns, pitch, source_to_axis, source_to_detector, offset, curved
        As in `fan_geometry`. A helix's angles go on growing from turn to turn.
    rows, row_pitch, row_offset
        The same for the rows, which count upwards. The default pitch is that of the columns.
    feed
        How far the source rises while the angle grows by a turn, in cm. It may be negative.
    height
        The source's z in the first view, in cm.
    tilt
        The detector's turn in its own plane, in radians, about the point where the ray through
        the axis meets it. A positive tilt lifts the last column.

    Examples
    --------
    >>> helix = cone_geometry([0, np.pi], 64, 8, 0.1, 50, 80, feed=2, height=-3)
    >>> helix.src_position(helix.angles)[:, 2].tolist()
    [-3.0, -2.0]
    """
    _check_distances(source_to_axis, source_to_detector)
    if not np.isfinite([feed, height]).all():
        raise ValueError(f"expected a finite feed and height, got {feed} and {height}")
    views = view_partition(angles)
    across = cell_partition(columns, pitch / source_to_detector if curved else pitch, offset)
    along = cell_partition(rows, pitch if row_pitch is None else row_pitch, row_offset, "rows")
    return tomo.ConeBeamGeometry(
        views,
        across.append(along),
        source_to_axis,
        source_to_detector - source_to_axis,
        det_curvature_radius=(source_to_detector, None) if curved else None,
        pitch=feed,
        offset_along_axis=height - feed * views.coord_vectors[0][0] / (2 * np.pi),
        det_axes_init=_axes(tilt),
        src_shift_func=Shifts.none(3),
        det_shift_func=Shifts.none(3),
    )


def sort_views(angles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Put views in the strictly increasing order that ODL's geometries need.

    No view is dropped: a repeated angle moves on by whole turns.

    Returns
    -------
    order
        Use ``sinogram[order]`` with the sorted angles.
    angles
        The sorted angles, in radians.

    Examples
    --------
    >>> order, angles = sort_views([2.0, 0.0, 1.0])
    >>> order.tolist(), angles.tolist()
    ([1, 2, 0], [0.0, 1.0, 2.0])
    """
    values = _finite_angles(angles).copy()
    while True:
        order = np.argsort(values, kind="stable")
        repeated = order[1:][np.diff(values[order]) == 0]
        if not repeated.size:
            return order, values[order]
        values[repeated] += 2 * np.pi


def _axes(tilt: float) -> np.ndarray:
    if not abs(tilt) <= np.pi / 4:
        raise ValueError(f"expected a tilt in radians, of at most 45°, got {tilt}")
    # Unlike a sine and a cosine, these pass ODL's exact test of perpendicularity.
    return np.array([(1, 0, np.tan(tilt)), (-np.tan(tilt), 0, 1)])


def _check_distances(source_to_axis: float, source_to_detector: float) -> None:
    if not 0 < source_to_axis <= source_to_detector < np.inf:
        raise ValueError(
            "expected 0 < source_to_axis <= source_to_detector, both from the source, "
            f"got {source_to_axis} and {source_to_detector}"
        )


def _finite_angles(angles: ArrayLike) -> np.ndarray:
    values = np.asarray(angles, float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"expected a list of finite angles, got {values!r}")
    return values


def view_partition(angles: ArrayLike) -> odl.RectPartition:
    """ODL's partition for some increasing angles."""
    values = _finite_angles(angles)
    if np.any(np.diff(values) <= 0):
        raise ValueError(
            "ODL needs strictly increasing angles; call `order, angles = "
            "odl_afire.sort_views(angles)` and use `sinogram[order]`"
        )
    if len(values) == 1:  # ODL would give a lone view no weight.
        return odl.uniform_partition(values[0] - 0.5, values[0] + 0.5, 1)
    return odl.nonuniform_partition(values)


def cell_partition(
    columns: int, pitch: float, offset: float = 0.0, name: str = "columns"
) -> odl.RectPartition:
    """ODL's partition for evenly spaced columns or rows."""
    if columns < 1 or columns != int(columns) or not 0 < pitch < np.inf or not np.isfinite(offset):
        raise ValueError(
            f"expected a whole number of {name}, a positive pitch and a finite offset, "
            f"got {columns}, {pitch} and {offset}"
        )
    low, high = (offset - columns / 2) * pitch, (offset + columns / 2) * pitch
    return odl.uniform_partition(low, high, int(columns))
