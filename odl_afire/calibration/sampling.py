"""A smoothed sinogram that can be read between its rays, to compare rays that were not paired."""

import numpy as np

from ..projector.beam import Beam

_TURN = 2 * np.pi
_MOST_VIEWS = 2048
#: Interpolation bridges a gap of this many usual steps between views.
_WIDEST_GAP = 3.5
#: A smoothed value counts only if this much of its kernel covers measured rays.
_LEAST_SUPPORT = 0.95


def view_step(angles: np.ndarray) -> float:
    """The usual angle between neighbouring views, over however many turns."""
    gaps = np.diff(np.sort(angles % _TURN))
    gaps = gaps[gaps > 1e-6]
    if gaps.size < 7:
        raise ValueError(f"calibration needs at least 8 different views, got {gaps.size + 1}")
    return max(float(np.quantile(gaps, 0.75)), _TURN / _MOST_VIEWS)


class SmoothSinogram:
    """A sinogram as a function of the view angle and a fractional column: NaN where unknown.

    Parameters
    ----------
    values
        (views, columns). Rays that are not finite are left out.
    beam
        Its rays.
    blur
        The standard deviations of the Gaussian smoothing, in radians and in columns. Without it,
        interpolation would average noise more at some positions than at others, and bias a fit.
    """

    def __init__(self, values: np.ndarray, beam: Beam, blur: tuple[float, float]) -> None:
        from scipy import ndimage

        self.beam = beam
        step = view_step(beam.angles)
        self._step = _TURN / round(_TURN / step)
        even = _on_even_views(values, beam.angles, self._step)
        known = np.isfinite(even)
        sigma, modes = (blur[0] / self._step, blur[1]), ("wrap", "constant")
        support = ndimage.gaussian_filter(known.astype(float), sigma, mode=modes)
        smooth = ndimage.gaussian_filter(np.where(known, even, 0), sigma, mode=modes)
        self._support = support
        self._spline = ndimage.spline_filter(smooth / np.maximum(support, 1e-9), mode="grid-wrap")

    def __call__(self, angles: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values at some of the beam's view angles and columns."""
        from scipy.ndimage import map_coordinates

        at = np.array(np.broadcast_arrays(angles % _TURN / self._step, columns))
        values = map_coordinates(self._spline, at, mode="grid-wrap", prefilter=False)
        support = map_coordinates(self._support, at, order=1, mode="grid-wrap")
        on_detector = (columns >= 0) & (columns <= self.beam.shape[1] - 1)
        return np.where(on_detector & (support >= _LEAST_SUPPORT), values, np.nan)

    def along(self, normals: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the columns of the rays, in either direction, on some lines.

        A line has a normal at the angle ``normals``, and lies at ``distances`` from the origin.
        """
        beam = self.beam
        distances = distances - beam.axis[0] * np.cos(normals) - beam.axis[1] * np.sin(normals)
        order = np.argsort(beam.distances)
        found = []
        for normal, distance in (normals, distances), (normals + np.pi, -distances):
            columns = np.interp(distance, beam.distances[order], order, left=-1, right=-1)
            fan_angles = np.interp(distance, beam.distances[order], beam.fan_angles[order])
            found.append(np.array([self(normal + fan_angles, columns), columns]))
        values, columns = np.where(np.isfinite(found[0][0]), *found)
        return values, columns


def _on_even_views(values: np.ndarray, angles: np.ndarray, step: float) -> np.ndarray:
    """Interpolate to the angles 0, step, ... of one turn, with NaN where views are missing."""
    order = np.argsort(angles % _TURN)
    order = np.concatenate([order[-1:], order, order[:1]])
    known = angles[order] % _TURN
    known[[0, -1]] += -_TURN, _TURN
    wanted = np.arange(round(_TURN / step)) * step
    after = np.searchsorted(known, wanted, side="right")
    gaps = (known[after] - known[after - 1])[:, None]
    share = (wanted - known[after - 1])[:, None] / gaps
    values = np.where(np.isfinite(values), values, np.nan)
    even = (1 - share) * values[order[after - 1]] + share * values[order[after]]
    return np.where(gaps <= _WIDEST_GAP * step, even, np.nan)
