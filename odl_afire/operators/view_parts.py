"""A multispectral transform in parts of its views, so that no array need hold all the rays."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..projector.backend import compiled_backend, projection_of
from ..projector.geometry.subsets import view_subsets
from ..projector.threads import scratch, side_by_side
from .transform import MultispectralTransform

_RAYS_PER_PART = 1 << 22
#: Up to this many rays and pixels, each part is worked on by a thread of its own.
_SMALL = 1 << 21


@dataclass(frozen=True, eq=False)
class ViewSubset:
    """Some views of one ray transform, which one or more scans share."""

    ray: Any
    scans: list[int]
    #: An index into the first axis of those scans' data.
    views: Any = ...

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of each scan's data in these views."""
        return np.broadcast_to(0, self.ray.range.shape)[self.views].shape

    @cached_property
    def is_small(self) -> bool:
        """Whether a thread of its own costs little memory, and the back end allows one."""
        size = math.prod(self.shape) + self.ray.domain.size
        return size <= _SMALL and compiled_backend(self.ray) is not None

    @cached_property
    def _projection(self) -> Any:
        if (backend := compiled_backend(self.ray)) is None:
            return None
        lines = backend.lines
        if self.views is ...:
            return lines.projection(backend.model)
        return projection_of(lines.beam.take(self.views), lines.grid, backend.model)

    def project(self, images: np.ndarray) -> np.ndarray:
        """The line integrals of some images, valid until this thread's next projection."""
        paths = scratch("part_paths", (len(images), *self.shape), self.ray.range.dtype)
        if self._projection is None:
            paths[...] = [self.ray(image).data[self.views] for image in images]
        else:
            self._projection.forward(list(images.astype(paths.dtype, copy=False)), list(paths))
        return paths

    def add_transposed(self, sinograms: np.ndarray, totals: np.ndarray) -> None:
        """Add the transposed matrix, applied to each sinogram, to an image each."""
        ray = self.ray
        if self._projection is None:
            ratio = ray.domain.weighting.const / ray.range.weighting.const
            whole = np.zeros(ray.range.shape, sinograms.dtype)
            for total, sinogram in zip(totals, sinograms):
                whole[self.views] = sinogram
                total += ratio * ray.adjoint(whole).data
        else:
            images = scratch("part_images", totals.shape, sinograms.dtype)
            self._projection.transpose(list(sinograms), list(images), 1.0)
            totals += images


def summed_over(
    parts: Sequence[ViewSubset], work: Callable[[ViewSubset, np.ndarray], Any], like: np.ndarray
) -> tuple[list[Any], np.ndarray]:
    """Call ``work(part, images)``, which adds to the images. Returns its results and the sum."""
    if all(part.is_small for part in parts):
        totals = np.zeros((len(parts), *like.shape), like.dtype)
        results = side_by_side(lambda k: work(parts[k], totals[k]), range(len(parts)))
        return results, totals.sum(axis=0)
    total = np.zeros_like(like)
    return [work(part, total) for part in parts], total


def parts_of(op: MultispectralTransform) -> list[ViewSubset]:
    """Parts that hold each view once."""
    parts = []
    for ray, scans in _shared_rays(op):
        count, views = math.ceil(ray.range.size / _RAYS_PER_PART), ray.range.shape[0]
        if count == 1 or (backend := compiled_backend(ray)) is None:
            parts.append(ViewSubset(ray, scans))
        elif ray.range.ndim == 2:
            subsets = view_subsets(backend.lines.beam, backend.lines.grid, count)
            parts += [ViewSubset(ray, scans, subset) for subset in subsets]
        else:  # A run of a helix's views touches only a part of the volume.
            size = math.ceil(views / count)
            parts += [ViewSubset(ray, scans, slice(k, k + size)) for k in range(0, views, size)]
    return parts


def interleaved_parts(op: MultispectralTransform, count: int) -> Iterator[list[ViewSubset]]:
    """For each ray transform, up to ``count`` parts that each spread over all its views."""
    for ray, scans in _shared_rays(op):
        if count <= 1:
            yield [ViewSubset(ray, scans)]
        elif (backend := compiled_backend(ray)) is None:
            firsts = range(min(count, ray.range.shape[0]))
            yield [ViewSubset(ray, scans, slice(first, None, count)) for first in firsts]
        else:
            subsets = view_subsets(backend.lines.beam, backend.lines.grid, count)
            yield [ViewSubset(ray, scans, subset) for subset in subsets]


def _shared_rays(op: MultispectralTransform) -> list[tuple[Any, list[int]]]:
    rays = {id(ray): ray for ray in op.rays}.values()
    return [(ray, [q for q, other in enumerate(op.rays) if other is ray]) for ray in rays]
