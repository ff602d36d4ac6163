"""What the solver hands over to be judged."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .result import Result


class Inseparable(NamedTuple):
    """A material that is ``gain`` times noisier in some part than if the others were known."""

    material: int
    gain: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The images that the data were fitted with.

    Attributes
    ----------
    space, images
        The solver's own grid, which holds all that the rays cross, and the images (D, ...) on it.
    misfits
        Each scan's data less the model. They are zero in the gaps.
    inseparable
        The material that the spectra can least tell from the others, if they hardly can.
    """

    space: Any
    images: np.ndarray
    misfits: list[np.ndarray]
    inseparable: Inseparable | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Solution(Fit):
    """A fit, and its result on the user's grid, which has not been judged yet."""

    result: Result
