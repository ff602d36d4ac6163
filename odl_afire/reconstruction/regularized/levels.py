"""The same problem on grids from coarse to fine, each with as many rays as it needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...operators import MultispectralTransform, WeightedMisfit
from ...operators.transform import flattest_first, varied
from ...physics import Spectrum
from ...projector import ray_transform
from ...projector.backend import compiled_backend, hastened
from ...projector.beam import Grid
from ...projector.resampling import binned, take_views
from ...projector.subsets import view_subsets
from ..clues.sampling import bin_means, blocks
from ..measurements import Measurements
from .extent import Extent
from .grids import grid, stretched
from .soft_photons import without_soft_photons
from .weighting import ray_importance

#: Where the ramp levels off, in cycles per pixel of the user's grid or a coarser one.
_CUTOFF = 0.2
#: The coarsest grid is at least this many pixels wide.
_COARSEST = 28
#: A coarse grid keeps at least this many views in each turn, for each pixel across it.
_VIEWS_PER_PIXEL = 1.2
#: Its cells are binned to at most this many pixels.
_CELL = 1.2
_MAX_FINE_PIXELS = 2048**2
#: A pass with fewer steps of rays than this costs little more than its calls from Python.
_CHEAP = 5e6
#: The grid is refined if photons cause less than this share of the measured noise.
_QUIET = 0.5
#: So it is if a pass has fewer steps than this, and the noise is below this share of the data.
_AFFORDABLE, _CLEAR = 1e8, 0.004


@dataclass(frozen=True, eq=False)
class Level:
    """The data term on one grid, and the pixels of it that may hold matter."""

    misfit: WeightedMisfit
    support: np.ndarray
    number: int = 0
    #: The part of the last axis by which convergence is judged.
    focus: slice = field(default_factory=lambda: slice(None))

    @property
    def refinement(self) -> int:
        """How many pixels lie along one of the user's, or 1 on a coarser grid."""
        return 2 if self.number < 0 else 1

    @property
    def work(self) -> int:
        """About how many steps the rays of one pass take through the grid."""
        return sum(data.size for data in self.misfit.data) * max(self.space.shape[:2])

    @property
    def is_cheap(self) -> bool:
        """Whether a few passes cost little beside one on the user's grid, or little anyway."""
        return self.number >= 2 or self.work < _CHEAP

    @property
    def space(self) -> Any:
        """The space of one image."""
        return self.misfit.domain[0]


class Levels:
    """Makes the levels of a problem. Level 0 has the user's pixels, and level -1 half their size.

    Only the compiled projector can change its grid. With any other there is level 0 alone.

    Attributes
    ----------
    coarsest
        The number of the coarsest level.
    """

    def __init__(
        self, measured: Measurements, support: np.ndarray | None, may_shrink: bool
    ) -> None:
        self._weights, self._photon_noise = ray_importance(measured)
        measured = without_soft_photons(measured)
        self._op, self._user_space = measured.op, measured.op.domain[0]
        self._data = [_bounded(data) for data in measured.data]
        backends = [compiled_backend(ray) for ray in self._op.rays]
        self._beams: list[Any] = [backend.lines.beam for backend in backends if backend]
        self._support, self._extent, self.coarsest = support, None, 0
        if all(backends) and min(min(beam.shape[:2]) for beam in self._beams) >= 8:
            self._extent = Extent.of(measured, self._beams, support is not None, may_shrink)
            self.coarsest = max(int(np.log2(max(self._extent.space.shape[:2]) / _COARSEST)), 0)

    def is_worth_refining(self, level: Level, noise: float) -> bool:
        """Whether to go on from level 0, where ``noise`` was measured in the data, to level -1.

        It lets an edge lie inside a pixel, and more than doubles the time.
        """
        if self._extent is None or level.space.ndim > 2 or 4 * level.space.size > _MAX_FINE_PIXELS:
            return False
        pitch = min(np.ptp(beam.distances) / beam.shape[1] for beam in self._beams)
        if pitch > 1.1 * level.space.cell_sides.min():
            return False
        is_clear = noise < _CLEAR * max(data.max() for data in self._data)
        return bool(self._photon_noise < _QUIET * noise or (is_clear and level.work < _AFFORDABLE))

    def guess(self, level: Level) -> np.ndarray:
        """The images to start from: nothing, unless the object's outline had to be guessed."""
        images = np.zeros(level.misfit.domain.shape, np.float32)
        if self._extent is not None and (outline := self._extent.outline) is not None:
            images[flattest_first(self._op)[0]] = outline.image(level.space) * level.support
        return images

    def affordable_steps(self, number: int, on_level_one: int) -> int:
        """How many steps a coarse level may take. The first gets the most."""
        return on_level_one * (30 if number == self.coarsest else 3 ** (number - 1))

    def level(self, number: int, cutoff: float = _CUTOFF) -> Level:
        """Make a level, whose ramp levels off at ``cutoff`` cycles per pixel."""
        if self._extent is None:
            misfit = WeightedMisfit(
                varied(self._op, np.float32, "joseph"), self._data, self._weights
            )
            everywhere = np.ones(self._user_space.shape, bool)
            return Level(misfit, everywhere if self._support is None else self._support)
        base = self._extent.space
        side = base.cell_sides[:2].min() * 2.0**number
        sides = base.cell_sides / 2 if number < 0 else np.maximum(base.cell_sides, side)
        shape = np.maximum(np.round(base.partition.extent / sides), 1)
        space = grid(base.min_pt, base.max_pt, shape if number else base.shape)
        scans = [self._scan(q, self._extent, space, number > 0) for q in range(len(self._data))]
        rays, spectra, data, weights = map(list, zip(*scans))
        rays = [rays[[r is ray for r in self._op.rays].index(True)] for ray in self._op.rays]
        op = MultispectralTransform(rays, spectra, self._op.materials)
        cutoff /= max(side, base.cell_sides[:2].min())
        return Level(
            WeightedMisfit(op, data, weights, cutoff),
            self._support_on(self._extent, space),
            number,
            self._extent.focus(space),
        )

    def _scan(
        self, q: int, extent: Extent, space: Any, thinned: bool
    ) -> tuple[Any, Spectrum, Any, Any]:
        geometry, spectrum, beam = self._op.rays[q].geometry, self._op.spectra[q], self._beams[q]
        data, weights = self._data[q], self._weights[q]
        if thinned:
            lit = np.flatnonzero(weights.any(axis=tuple(range(1, data.ndim))))
            turns = np.ptp(beam.heights) / (beam.row_pitch * beam.shape[2]) if data.ndim > 2 else 0
            needed = _VIEWS_PER_PIXEL * max(space.shape[:2]) * max(turns, 1)
            count = int(len(lit) / needed)
            views = lit[view_subsets(beam.take(lit), Grid.of(space), count)[0]]
            bins = _bins(beam, space)
            geometry = binned(take_views(geometry, views), *bins)
            data, weights = (_shrunk(each, views, bins) for each in (data, weights))
            if spectrum.weights.size > spectrum.energies.size:
                means = bin_means(spectrum.weights, bins[: spectrum.weights.ndim - 1])
                spectrum = Spectrum(spectrum.energies, means)
        reach = extent.radius + np.hypot(*(beam.axis - extent.axis))
        return (
            hastened(ray_transform(space, geometry, model="joseph"), reach),
            spectrum,
            data,
            weights,
        )

    def _support_on(self, extent: Extent, space: Any) -> np.ndarray:
        if self._support is None:
            return extent.disc(space)
        user, region = self._user_space, self._support
        if space.ndim == 3:  # The object goes on beyond the ends as it is there.
            planes = (extent.space.grid.coord_vectors[2] - user.min_pt[2]) / user.cell_sides[2]
            region = region[..., np.clip(planes, 0, user.shape[2] - 1).astype(int)]
        share = stretched(region.astype(np.float32), space.shape)
        return share > (0.5 if space.size > region.size else 0)


def _bounded(data: np.ndarray) -> np.ndarray:
    """In float32, without such values as counts, which would overflow when squared."""
    data = data if max(data.max(), -data.min()) < 100 else np.clip(data, -100, 100)
    return data.astype(np.float32, copy=False)


def _bins(beam: Any, space: Any) -> tuple[int, ...]:
    """How many columns, and rows, make up about a pixel."""
    pitches = np.abs(np.diff(beam.distances)).max(), getattr(beam, "row_pitch", None)
    cells = zip(space.cell_sides[[0, -1]], pitches, beam.shape[1:], (8, 4))
    return tuple(
        max(1, int(min(_CELL * side / pitch, count // fewest)))
        for side, pitch, count, fewest in cells
    )


def _shrunk(sinogram: np.ndarray, views: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
    runs = blocks((len(views), *sinogram.shape[1:]))
    return np.concatenate([bin_means(sinogram[views[run]], (1, *bins)) for run in runs])
