"""Between ODL's elements and the NumPy arrays inside them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import odl

from ..projector.threads import scratch


def arrays(element: Any) -> list[np.ndarray]:
    """The arrays of an element of any, even nested, product space. They share its memory."""
    if isinstance(element.space, odl.ProductSpace):
        return [array for part in element for array in arrays(part)]
    return [element.data]


def wrap(space: Any, values: Sequence[Any]) -> Any:
    """An element of a product space that shares memory with ``values``, which ODL would copy."""
    return space.element([part.element(value) for part, value in zip(space, values)])


def temporary(space: Any, name: str) -> Any:
    """An uninitialised element, valid until this thread asks for ``name`` again."""
    if isinstance(space, odl.ProductSpace):
        return wrap(space, [temporary(part, f"{name}{k}.") for k, part in enumerate(space)])
    return space.element(scratch(name, space.shape, space.dtype))


def assign(target: Any, source: Any) -> None:
    """Copy an element into one of the same shape, in any precision."""
    for into, values in zip(arrays(target), arrays(source)):
        np.copyto(into, values, casting="same_kind")


def norm(values: Sequence[np.ndarray]) -> float:
    """The plain Euclidean norm of some arrays, without ODL's cell sizes, as in the paper."""
    return float(np.sqrt(sum(float(np.vdot(array, array)) for array in values)))


class FunctionOfImages(odl.Operator):
    """A function from one array of images (D, ...) to another, as an operator on their space."""

    def __init__(self, space: Any, function: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(space, space)
        self._function = function

    def _call(self, x: Any, out: Any) -> None:
        for image, values in zip(arrays(out), self._function(np.array(arrays(x)))):
            image[...] = values
