"""What the descent reports of itself: the residual, and the size of each move."""

import weakref

import numpy as np

from ...operators.elements import norm
from ...operators.grids import stretched
from ...operators.preconditioner import Preconditioner
from ..progress import relative_change
from .levels import Level

#: So that a scan of air converges too, a move is compared with at least this much attenuation.
_FAINTEST = 0.2


class DataTerm:
    """A level's misfit as the descent calls it, which can keep each ray's residual."""

    def __init__(self, level: Level, keep_misfits: bool) -> None:
        self._misfit = level.misfit
        self._misfits = [np.empty_like(data) for data in level.misfit.data] if keep_misfits else []
        self._size = norm(level.misfit.data) or 1.0

    def __call__(self, images: np.ndarray) -> tuple[float, np.ndarray]:
        self._last = weakref.ref(images)
        return self._misfit.evaluate(images, self._misfits)

    def was_last_at(self, images: np.ndarray) -> bool:
        """Whether the residuals that are kept are those of these images."""
        return self._last() is images

    @property
    def residual(self) -> float:
        """The relative distance from the model to the data, at the last images."""
        return norm(self._misfits) / self._size

    def misfits(self, images: np.ndarray) -> list[np.ndarray]:
        """Each scan's data less the model."""
        if not self.was_last_at(images):
            self._misfit.evaluate(images, self._misfits, with_gradient=False)
        return self._misfits


class SizeOfMove:
    """A move's share of the images' attenuation, in the pixels that the data determine."""

    def __init__(self, level: Level, preconditioner: Preconditioner) -> None:
        self._focus, space = (..., level.focus), level.space
        variances = np.sum(preconditioner.unwhitening**2, axis=(0, 1))
        confidence = np.minimum(2 * np.median(variances) / variances, 1) ** 2
        self._confidence = stretched(confidence, space.shape)[self._focus]
        self._attenuation = level.misfit.op.mixing().matrix.mean(axis=0)
        width = np.max(space.partition.extent) if hasattr(space, "partition") else np.inf
        self._faintest = _FAINTEST / width

    def __call__(self, move: np.ndarray, images: np.ndarray) -> float:
        move, images = (each[self._focus] * self._confidence for each in (move, images))
        return relative_change(move, images, self._attenuation, self._faintest)
