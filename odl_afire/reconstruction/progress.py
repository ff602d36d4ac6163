"""The book-keeping that the stages of `reconstruct` share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..operators import MultispectralTransform
from ..operators.elements import arrays
from ..solvers.newton import Callback


@dataclass
class Progress:
    """The current images, the iterations so far, and those that are left."""

    op: MultispectralTransform
    x: Any
    niter: int
    callback: Callback | None = None
    residuals: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._attenuation = self.op.mixing().matrix.mean(axis=0)

    @property
    def remaining(self) -> int:
        """The iterations that are left."""
        return self.niter - len(self.residuals)

    @property
    def images(self) -> np.ndarray:
        """A copy of the current images, (D, ...)."""
        return np.array(arrays(self.x))

    @images.setter
    def images(self, values: np.ndarray) -> None:
        for image, value in zip(arrays(self.x), values):
            image[...] = value

    def record(self, residual: float) -> None:
        """Count an iteration."""
        self.residuals.append(float(residual))
        if self.callback is not None:
            self.callback(self.x)

    def change(self, before: np.ndarray, after: np.ndarray) -> float:
        """The relative change, with each image scaled by how much its material attenuates."""
        moved, size = (
            np.linalg.norm(self._attenuation * [np.linalg.norm(image) for image in images])
            for images in (after - before, after)
        )
        return float(moved / size) if size else float(moved > 0)
