"""The regularised reconstruction: pilot stages that find the noise and the edges, then one solve.

The last stage minimises misfit(f) + Σ ‖A(x) ∇f(x)‖ for fixed weights A, so more iterations only
bring it closer to that one solution. See docs/method.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import odl
from scipy import ndimage

from ...operators import MultispectralTransform
from ...operators.transform import varied
from ...projector import ray_transform
from ...projector.backend import compiled_backend
from ...projector.beam import Grid, beam_of
from ..measurements import Measurements
from ..progress import Progress
from ..result import Status
from . import pixel_matrices as matrices
from .descent import Metric, Proximal, descend, local_size
from .functional_proximal import functional_proximal
from .joint_tv import JointTV, edge_relaxation
from .misfit import Misfit
from .soft_photons import without_soft_photons

DEFAULT_TOLERANCE = 5e-4

#: The weight of TV, and the jump that counts as an edge, in units of the gradient's noise.
_WEIGHT, _EDGE = 2.5, 1.5
#: The distance, in the user's pixels, over which the noise is averaged.
_NOISE_RADIUS = 4
#: The iterations of the first pilot stages, and of each later one.
_PILOTS, _LATE_PILOT = (6, 8), 5
#: So many more follow at most, while each leaves less than this share of the noise.
_MORE_PILOTS, _SETTLED = 3, 0.8
_MAX_FINE_PIXELS = 2048**2


@dataclass(frozen=True)
class Penalty:
    """What the user asked for: a functional, a fixed strength or None, a factor, constraints."""

    choice: odl.functionals.Functional | float | None
    smoothing: float
    nonnegative: bool
    support: np.ndarray


def solve_regularized(
    progress: Progress, measured: Measurements, tol: float, penalty: Penalty
) -> tuple[Status, float]:
    """Move ``progress.x`` from a rough start to the solution. Also returns the strength."""
    op, measured = without_soft_photons(varied(progress.op, np.float32, "joseph"), measured)
    # The start has the noise of an unfiltered FBP, which would pass for edges.
    images = ndimage.gaussian_filter(progress.images, 0.8, axes=range(1, 1 + penalty.support.ndim))
    level = _Level(progress, Misfit(op, measured, 1), images, penalty.support, penalty.nonnegative)
    # With few iterations, half are kept for the last stage.
    share = min(1, progress.remaining / (2 * (sum(_PILOTS) + _LATE_PILOT)))

    if isinstance(penalty.choice, odl.functionals.Functional):
        level.find_noise()
        proximal = functional_proximal(penalty.choice, level.metric, penalty.nonnegative)
        return level.run(proximal, progress.remaining, tol), 0.0

    for stage, iterations in enumerate(_PILOTS):
        before = level.find_noise()
        level.run(level.joint_tv(1.0, relaxed=stage > 0), int(share * iterations), tol=0)
    if _worth_refining(op):
        level = level.refined(measured)
        before = level.find_noise()
        level.run(level.joint_tv(1.0), int(share * _LATE_PILOT), tol=0)
    noise = level.find_noise()
    # Detail that the pilots have not yet recovered passes for noise.
    for _ in range(_MORE_PILOTS):
        if noise > _SETTLED * before or progress.remaining < 4 * _LATE_PILOT:
            break
        level.run(level.joint_tv(1.0), _LATE_PILOT, tol=0)
        before, noise = noise, level.find_noise()
    strength = penalty.smoothing * (noise if penalty.choice is None else penalty.choice)
    return level.run(level.joint_tv(strength / noise), progress.remaining, tol), strength


class _Level:
    """The images on the user's grid or a finer one, and the problem there."""

    def __init__(
        self,
        progress: Progress,
        misfit: Misfit,
        images: np.ndarray,
        support: np.ndarray,
        nonnegative: bool,
        metric: Metric | None = None,
    ) -> None:
        self._progress, self._misfit, self._nonnegative = progress, misfit, nonnegative
        self._images = (images * support).astype(np.float32)
        self._refinement = len(support) // progress.op.domain[0].shape[0]
        sides = getattr(misfit.op.domain[0], "cell_sides", np.ones(support.ndim))
        self._scales = (sides.min() / sides).astype(np.float32)
        if metric is None:
            misfit.move_to(self._images)
            misfit.balance()
            metric = Metric.of(misfit, support)
        self.metric = metric
        self._tv: JointTV | None = None

    def find_noise(self) -> float:
        """Measure the noise at the current images, and return its level in the data."""
        self._misfit.move_to(self._images)
        level = self._misfit.balance()
        sample = self.metric.whitened_gradient(self._misfit.noise_in_gradient())
        self._noise = local_size(sample, _NOISE_RADIUS * self._refinement) / len(sample) ** 0.5
        return level

    def joint_tv(self, factor: float, relaxed: bool = True) -> JointTV:
        """TV in the whitened materials, in proportion to the noise, relaxed across the edges."""
        weights = self.metric.whitening
        if relaxed:
            relaxation = edge_relaxation(
                self._images, weights / (_EDGE * self._noise), self._scales
            )
            weights = matrices.product(relaxation, weights)
        weights = weights * (np.float32(factor * _WEIGHT) * self._noise)
        previous, self._tv = (
            self._tv,
            JointTV(weights, self.metric.steps, self._scales, self._nonnegative),
        )
        if previous is not None:
            self._tv.continue_from(previous)
        return self._tv

    def run(self, proximal: Proximal, iterations: int, tol: float) -> Status:
        """Descend from the point at which the noise was last measured."""
        progress, change, rejected = self._progress, np.inf, 0
        iterates = descend(self._misfit, self.metric, proximal, self._images)
        for count, (images, residual) in zip(range(iterations), iterates):
            rejected += images is self._images
            shown = _coarsened(images, self._refinement)
            # The first steps are short because they have no momentum yet.
            if images is not self._images and count >= 3:
                change = progress.change(progress.images, shown) * 2**rejected
            self._images, progress.images = images, shown
            progress.record(residual)
            if rejected > 10:
                return Status.DIVERGED
            if change <= tol:
                break
        return Status.CONVERGED if change <= (tol or DEFAULT_TOLERANCE) else Status.MAX_ITERATIONS

    def refined(self, measured: Measurements) -> "_Level":
        """The same on a grid of half the pixel size, where an edge can lie inside a pixel."""
        op, metric, space = self._misfit.op, self.metric, self._misfit.op.domain[0]
        corners = Grid.of(space).corners[[0, -1]]
        fine = odl.uniform_discr(*corners, 2 * np.array(space.shape), dtype=space.dtype)
        rays = {id(ray): ray_transform(fine, ray.geometry, model="joseph") for ray in op.rays}
        op = MultispectralTransform([rays[id(ray)] for ray in op.rays], op.spectra, op.materials)
        metric = Metric(*map(_doubled, (metric.whitening, metric.stiffness, metric.support)))
        images = ndimage.uniform_filter(_doubled(self._images), 3, axes=(1, 2))
        images += _doubled(self._images - _coarsened(images, 2))
        misfit = Misfit(op, measured, 2)
        level = _Level(self._progress, misfit, images, metric.support, self._nonnegative, metric)
        level._tv = self._tv
        return level


def _worth_refining(op: MultispectralTransform) -> bool:
    """Whether the compiled projector is in use, and the detector resolves more than the grid."""
    space = op.domain[0]
    if not all(map(compiled_backend, op.rays)) or 4 * space.size > _MAX_FINE_PIXELS:
        return False
    beams = [beam for ray in op.rays if (beam := beam_of(ray))]
    pitch = min(np.ptp(beam.distances) / beam.shape[1] for beam in beams)
    return bool(pitch < 1.1 * space.cell_sides.min())


def _doubled(images: np.ndarray) -> np.ndarray:
    return images.repeat(2, axis=-2).repeat(2, axis=-1)


def _coarsened(images: Any, factor: int) -> np.ndarray:
    if factor == 1:
        return images
    rows = images[:, ::2] + images[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4
