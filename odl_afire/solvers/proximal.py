"""What the proximal gradient methods need of a penalty, and of a measure of their steps."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

#: The iterations of the proximal map in each step. It goes on from where the last step left it.
INNER_ITERATIONS = 12

#: From a move and the images that it leads to, to the move's relative size.
SizeOfMove = Callable[[np.ndarray, np.ndarray], float]


class ProximalPenalty(Protocol):
    """A penalty on arrays of images. `JointTV` is one."""

    def value(self, images: np.ndarray) -> float:
        """The penalty of some images."""

    def proximal_in_metric(self, steps: np.ndarray, iterations: int) -> Any:
        """A function that takes a target, and a factor on the steps, to the proximal point."""


def plain_size(move: np.ndarray, images: np.ndarray) -> float:
    """The norm of a move, as a share of that of the images."""
    return float(np.linalg.norm(move)) / max(float(np.linalg.norm(images)), 1e-30)
