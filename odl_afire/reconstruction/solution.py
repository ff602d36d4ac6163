"""What the solver hands over to be judged."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .result import Result


@dataclass(frozen=True, eq=False)
class Fit:
    """The images that the data were fitted with.

    Attributes
    ----------
    space, images
        The solver's own grid, which holds all that the rays cross, and the images (D, ...) on it.
    misfits
        Each scan's data less the model. They are zero in the gaps.
    noise_gains
        Each material's largest `Preconditioner.noise_gains` in the object, if it was regularised.
    """

    space: Any
    images: np.ndarray
    misfits: list[np.ndarray]
    noise_gains: np.ndarray | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Solution(Fit):
    """A fit, and its result on the user's grid, which has not been judged yet."""

    result: Result
