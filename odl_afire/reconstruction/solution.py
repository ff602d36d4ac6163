"""What the solver hands over to be judged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .result import Result


@dataclass(frozen=True, eq=False)
class Solution:
    """A result that has not been judged yet, and what lies behind it.

    Attributes
    ----------
    space, images
        The solver's own grid, which holds all that the rays cross, and the images (D, ...) on it.
    misfits
        Each scan's data less the model. They are zero in the gaps.
    """

    result: Result
    space: Any
    images: np.ndarray
    misfits: list[np.ndarray]
