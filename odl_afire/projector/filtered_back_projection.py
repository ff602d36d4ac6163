"""Filtered back-projection for parallel, flat fan and curved fan beams."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from .backend import cell_fractions
from .beam import Beam, Grid, UnsupportedGeometryError
from .filters import WINDOWS, filter_rows, ramp
from .pixel_sums import Detector, PixelSums
from .redundancy import line_spacing, ray_weights
from .threads import scratch


def fbp(
    ray: tomo.RayTransform, window: str = "ram-lak", cutoff: float = 1.0, *, capped: bool = False
) -> odl.Operator:
    """Return the filtered back-projection that inverts a ray transform of any back end.

    Angles may be uneven, and cover anything from a short scan to several turns. Pixels outside
    the field of view, the circle that the detector sweeps, are zero: the data do not determine
    them, and an iteration that updates them stalls or diverges.

    Parameters
    ----------
    ray
        A parallel, flat fan or curved fan ray transform.
    window
        ``"ram-lak"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"`` or ``"hann"``.
    cutoff
        Where the window ends, as a fraction of the detector's Nyquist frequency.
    capped
        Level the ramp off at the frequency that the views can sample. With few views this blurs
        the image, but keeps an iteration with it from diverging.

    Examples
    --------
    >>> from odl_afire import parallel_geometry, ray_transform
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> ray = ray_transform(space, parallel_geometry(np.arange(90) * np.pi / 90, 96, 1 / 32))
    >>> round(float(fbp(ray)(ray(space.one())).data[16, 16]), 2)
    1.0
    """
    return FilteredBackProjection(ray, window, cutoff, capped)


class _Layout:
    """The part of FBP that depends on the geometry alone."""

    def __init__(self, beam: Beam, grid: Grid) -> None:
        self.beam, self.detector = beam, Detector.of(beam)
        self.sums = PixelSums(beam, grid, self.detector)


_layouts: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _layout(ray: tomo.RayTransform) -> _Layout:
    by_grid = _layouts.setdefault(ray.geometry, {})
    if ray.domain.partition not in by_grid:
        grid = Grid.of(ray.domain)
        by_grid[ray.domain.partition] = _Layout(Beam.of(ray.geometry, grid), grid)
    return by_grid[ray.domain.partition]


class FilteredBackProjection(odl.Operator):
    """The operator that `fbp` returns. It uses only the ``views`` marked True, if given."""

    def __init__(
        self,
        ray: tomo.RayTransform,
        window: str = "ram-lak",
        cutoff: float = 1.0,
        capped: bool = False,
        views: np.ndarray | None = None,
    ) -> None:
        if not isinstance(ray, tomo.RayTransform):
            raise UnsupportedGeometryError(
                f"FBP needs a RayTransform, got {type(ray).__name__}; use inner='cg' for it"
            )
        if window.lower() not in WINDOWS:
            raise ValueError(f"expected a window among {tuple(WINDOWS)}, got {window!r}")
        if not 0 < cutoff <= 1:
            raise ValueError(f"expected a cutoff above 0 and at most 1, got {cutoff}")
        super().__init__(ray.range, ray.domain, linear=True)
        self._layout = _layout(ray)
        beam, detector = self._layout.beam, self._layout.detector
        weights = ray_weights(beam, views) * self._layout.sums.view_factors[:, None]
        if not beam.is_parallel:
            weights = weights * np.cos(beam.fan_angles)
        self._weights = weights.astype(ray.range.dtype)

        pitch = abs(detector.pitch)
        fan_step = pitch / beam.source_radius if detector.curved else 0.0
        frequencies, response = ramp(beam.shape[1], detector.margin, fan_step)
        if capped:
            view_gap = line_spacing(beam, views) * max(ray.domain.partition.extent)
            response = np.minimum(response, pitch / view_gap)
        relative = frequencies / (cutoff / 2)
        self._response = response * WINDOWS[window.lower()](relative) * (relative <= 1) / pitch

    def apply_to_arrays(
        self, sinograms: Sequence[np.ndarray], out: Sequence[np.ndarray], gains: Any = None
    ) -> None:
        """Reconstruct several sinograms in one pass, each times its array of ``gains``, if any."""
        views, columns = self.domain.shape
        shape = len(sinograms), views, columns + 2 * self._layout.detector.margin
        filtered = list(scratch("filtered", shape, self.domain.dtype))
        for k, sinogram in enumerate(sinograms):
            factors = [self._weights] if gains is None else [self._weights, gains[k]]
            filter_rows(sinogram, factors, self._response, filtered[k])
        self._layout.sums(filtered, out)

    def _call(self, x: Any, out: Any) -> None:
        self.apply_to_arrays([x.data], [out.data])

    @property
    def adjoint(self) -> odl.Operator:
        """The exact adjoint, which ODL's solvers need of a preconditioner."""
        return _FilteredProjection(self)


class _FilteredProjection(odl.Operator):
    def __init__(self, forward: FilteredBackProjection) -> None:
        super().__init__(forward.range, forward.domain, linear=True)
        self._forward = forward

    def _call(self, x: Any, out: Any) -> None:
        forward, (views, columns) = self._forward, self.range.shape
        margin = forward._layout.detector.margin
        spread, filtered = scratch("filtered", (2, views, columns + 2 * margin), out.dtype)
        pixel_fractions, ray_fractions = cell_fractions(self.domain), cell_fractions(self.range)
        image = x.data if pixel_fractions is None else x.data * pixel_fractions
        forward._layout.sums.transpose(image, spread)
        scale = self.domain.weighting.const / self.range.weighting.const
        filter_rows(spread, [np.full((views, 1), scale, out.dtype)], forward._response, filtered)
        np.multiply(filtered[:, margin : margin + columns], forward._weights, out=out.data)
        if ray_fractions is not None:
            np.divide(out.data, ray_fractions, out=out.data)

    @property
    def adjoint(self) -> odl.Operator:
        return self._forward
