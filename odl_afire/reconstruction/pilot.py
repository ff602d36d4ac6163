"""A quick look at a scan: binned measurements, and a coarse image of the whole field of view."""

import weakref
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import odl

from ..operators import MultispectralTransform
from ..physics import Spectrum
from ..projector import UnsupportedGeometryError, fbp, ray_transform
from ..projector.beam import Grid, beam_of
from ..projector.resampling import binned, take_views
from .clues import tissues
from .clues.sampling import bin_means, blocks
from .gaps import Gaps
from .measurements import Measurements

#: Views in each turn, for each pixel across the image.
_VIEWS_PER_PIXEL = 1.5
#: The lengths of water, in cm, between which `water_paths` interpolates.
_DEPTHS = np.append(0, np.geomspace(1e-3, 300, 96))
_beams: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
_pilots: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Pilot:
    """A scan at low resolution, in 2D or 3D, on a grid that holds all that the detectors see.

    Attributes
    ----------
    measured
        The binned data with their operator, in float32. A bin is a gap if half of its rays are.
    views
        For each scan, the numbers of the views that were kept.
    bins
        For each scan, how many columns, and in 3D rows, make a bin.
    """

    measured: Measurements
    views: list[np.ndarray]
    bins: list[tuple[int, ...]]
    _determined: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, measured: Measurements, pixels: int = 64) -> "Pilot | None":
        """Bin for an image about ``pixels`` wide. None if a scan is not a ray transform's."""
        made = _pilots.setdefault(measured, {})
        if pixels not in made:
            made[pixels] = cls._binned(measured, pixels)
        return made[pixels]

    @classmethod
    def _binned(cls, measured: Measurements, pixels: int) -> "Pilot | None":
        op, beams = measured.op, [usable_beam(ray) for ray in measured.op.rays]
        if not all(beams) or min(gaps.views.sum() for gaps in measured.gaps) < 16:
            return None
        space = _whole_field(beams, op.domain[0].ndim, pixels)
        views = [_some_views(beam, gaps, pixels) for beam, gaps in zip(beams, measured.gaps)]
        bins = [_bins(beam, space) for beam in beams]
        try:
            rays = [
                ray_transform(space, binned(take_views(ray.geometry, kept), *size), model="joseph")
                for ray, kept, size in zip(op.rays, views, bins)
            ]
        except UnsupportedGeometryError:
            return None
        spectra = [_binned_spectrum(each, size) for each, size in zip(op.spectra, bins)]

        def shrunk(scans: Any) -> Any:
            return scans and [_shrink(*each) for each in zip(scans, views, bins)]

        gaps = [Gaps(share >= 0.5) for share in shrunk([each.missing for each in measured.gaps])]
        photons, weights = (
            scans and [each * np.float32(np.prod(size)) for each, size in zip(shrunk(scans), bins)]
            for scans in (measured.photons, measured.weights)
        )
        coarse = MultispectralTransform(rays, spectra, op.materials)
        parts = shrunk(measured.data), gaps, photons, weights, shrunk(measured.trust)
        return cls(Measurements(coarse, *parts), views, bins)

    @property
    def space(self) -> odl.DiscretizedSpace:
        """The coarse grid."""
        return self.measured.op.domain[0]

    @cached_property
    def images(self) -> np.ndarray:
        """Each scan's FBP, as the density of the water that would attenuate it as much: (Q, ...).

        Nothing iterates, so nothing diverges. A truncated object has a bright rim.
        """
        scans = zip(self.measured.op.rays, self.measured.data, self.measured.op.spectra)
        return np.array([fbp(ray, "cosine")(water_paths(g, w)).data for ray, g, w in scans])

    @property
    def image(self) -> np.ndarray:
        """The scans' images in one: at each pixel, the mean of those that see it."""
        return self.images.sum(axis=0) / np.maximum(np.count_nonzero(self.images, axis=0), 1)

    def seen(self, scan: int, margin: float = 0.0) -> np.ndarray:
        """The pixels that a scan determines, at least ``margin`` pixels inside its field."""
        beam, (x, y, *z) = usable_beam(self.measured.op.rays[scan]), self.space.meshgrid
        reach = np.abs(beam.distances).max() - margin * self.space.cell_sides[0]
        inside = np.hypot(x - beam.axis[0], y - beam.axis[1]) <= reach
        if z and scan not in self._determined:
            self._determined[scan] = beam.determined(Grid.of(self.space))
        return inside & self._determined.get(scan, True)

    def shrink(self, scan: int, sinogram: np.ndarray) -> np.ndarray:
        """Bin any array of one scan's full shape as its data were."""
        return _shrink(sinogram, self.views[scan], self.bins[scan])

    def enlarge(self, scan: int, coarse: np.ndarray, views: slice, shape: tuple) -> np.ndarray:
        """Interpolate a smooth binned sinogram to a run of the views of the full ``shape``."""
        kept = self.views[scan]
        places = [np.interp(np.arange(shape[0])[views], kept, np.arange(len(kept)))]
        places += [(np.arange(n) + 0.5) / size - 0.5 for n, size in zip(shape[1:], self.bins[scan])]
        for axis, place in enumerate(places):
            place = np.clip(place, 0, coarse.shape[axis] - 1)
            low, high = (coarse.take(each(place).astype(int), axis) for each in (np.floor, np.ceil))
            share = (place % 1).astype(coarse.dtype).reshape(-1, *[1] * (coarse.ndim - axis - 1))
            coarse = low + share * (high - low)
        return coarse


def usable_beam(ray: odl.Operator) -> Any:
    """The beam of a ray transform with enough views and columns to show a fault, or else None."""
    if ray not in _beams:
        beam = beam_of(ray)
        _beams[ray] = beam if beam and min(beam.shape[:2]) >= 16 else None
    return _beams[ray]


def water_paths(data: np.ndarray, spectrum: Spectrum) -> np.ndarray:
    """The centimetres of water that would give these data, with each column's own spectrum."""
    weights = spectrum.weights.mean(axis=1) if spectrum.weights.ndim == 3 else spectrum.weights
    passed = np.exp(-np.outer(tissues.water(spectrum.energies), _DEPTHS))
    curves = -np.log(np.maximum(np.atleast_2d(weights) @ passed, 1e-300))
    # Noise takes air below zero, and the curves go on straight there.
    curves, depths = (
        np.column_stack([-1e4 * curves[:, 1], curves]),
        np.r_[-1e4 * _DEPTHS[1], _DEPTHS],
    )
    if len(curves) == 1:
        return np.interp(data, curves[0], depths).astype(data.dtype)
    paths = np.empty_like(data)
    for column, curve in enumerate(curves):
        paths[:, column] = np.interp(data[:, column], curve, depths)
    return paths


def _whole_field(beams: list[Any], ndim: int, pixels: int) -> odl.DiscretizedSpace:
    """A grid about the axis that holds every field of view, and that no source passes through."""
    radius = max(np.abs(beam.distances).max() for beam in beams)
    pitch = min(np.abs(np.diff(beam.distances)).max() for beam in beams)
    radius = min(radius, 0.68 * min(beam.source_radius for beam in beams))
    pixels = max(8, min(pixels, round(2 * radius / pitch)))
    centre = np.asarray(beams[0].axis)[:2]
    low, high, shape = list(centre - radius), list(centre + radius), [pixels] * 2
    if ndim == 3:
        heights = np.concatenate([beam.crossed_heights(radius) for beam in beams])
        low, high = low + [heights.min()], high + [heights.max()]
        side = max(2 * radius / pixels, min(beam.row_pitch for beam in beams))
        shape.append(max(2, int(np.ceil(np.ptp(heights) / side))))
    return odl.uniform_discr(low, high, shape, dtype="float32")


def _some_views(beam: Any, gaps: Gaps, pixels: int) -> np.ndarray:
    kept = np.flatnonzero(gaps.views)
    steps = np.abs(np.diff(beam.angles[kept]))
    # Views that leap around the circle, or come in bursts, would not thin out evenly.
    if np.percentile(steps, 95) > 0.2:
        return kept
    turns = max(np.ptp(beam.angles[kept]) / (2 * np.pi), 0.75)
    return kept[:: max(1, int(len(kept) / max(turns * _VIEWS_PER_PIXEL * pixels, 16)))]


def _bins(beam: Any, space: odl.DiscretizedSpace) -> tuple[int, ...]:
    pitch = np.abs(np.diff(beam.distances)).max()
    columns = int(np.clip(space.cell_sides[0] / pitch + 0.2, 1, beam.shape[1] // 16))
    if space.ndim == 2:
        return (columns,)
    rows = min(space.cell_sides[2] / beam.row_pitch + 0.2, beam.shape[2] // 4)
    return columns, max(1, int(rows))


def _binned_spectrum(spectrum: Spectrum, bins: tuple[int, ...]) -> Spectrum:
    weights = spectrum.weights
    if weights.size == spectrum.energies.size:
        return spectrum
    weights = bin_means(weights, bins[: weights.ndim - 1])
    return Spectrum(spectrum.energies, weights, energy_weighted=spectrum.energy_weighted)


def _shrink(sinogram: np.ndarray, views: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
    runs = blocks((len(views), *sinogram.shape[1:]))
    parts = [bin_means(sinogram[views[run]], (1, *bins)) for run in runs]
    return np.concatenate(parts, dtype=np.float32)
