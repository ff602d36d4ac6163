"""ODL geometries from the numbers on a scanner's data sheet."""

import numpy as np
import odl
from numpy.typing import ArrayLike
from odl.applications import tomo


def parallel_geometry(
    angles: ArrayLike, columns: int, pitch: float, offset: float = 0.0
) -> tomo.Parallel2dGeometry:
    """Return a parallel-beam geometry.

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

    Examples
    --------
    >>> parallel_geometry([0, 1], 3, 0.5, offset=0.25).det_partition.coord_vectors[0].tolist()
    [-0.375, 0.125, 0.625]
    """
    return tomo.Parallel2dGeometry(_views(angles), _detector(columns, pitch, offset))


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
    if not 0 < source_to_axis <= source_to_detector < np.inf:
        raise ValueError(
            "expected 0 < source_to_axis <= source_to_detector, both from the source, "
            f"got {source_to_axis} and {source_to_detector}"
        )
    # ODL parametrises a curved detector by the angle.
    detector = _detector(columns, pitch / source_to_detector if curved else pitch, offset)
    return tomo.FanBeamGeometry(
        _views(angles),
        detector,
        source_to_axis,
        source_to_detector - source_to_axis,
        det_curvature_radius=source_to_detector if curved else None,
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


def _finite_angles(angles: ArrayLike) -> np.ndarray:
    values = np.asarray(angles, float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"expected a list of finite angles, got {values!r}")
    return values


def _views(angles: ArrayLike) -> odl.RectPartition:
    values = _finite_angles(angles)
    if np.any(np.diff(values) <= 0):
        raise ValueError(
            "ODL needs strictly increasing angles; call `order, angles = "
            "odl_afire.sort_views(angles)` and use `sinogram[order]`"
        )
    if len(values) == 1:  # ODL would give a lone view no weight.
        return odl.uniform_partition(values[0] - 0.5, values[0] + 0.5, 1)
    return odl.nonuniform_partition(values)


def _detector(columns: int, pitch: float, offset: float) -> odl.RectPartition:
    if columns < 1 or columns != int(columns) or not 0 < pitch < np.inf or not np.isfinite(offset):
        raise ValueError(
            "expected a whole number of columns, a positive pitch and a finite offset, "
            f"got {columns}, {pitch} and {offset}"
        )
    low, high = (offset - columns / 2) * pitch, (offset + columns / 2) * pitch
    return odl.uniform_partition(low, high, int(columns))
