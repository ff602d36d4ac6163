"""Basis images as plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import Material


def as_array(image: Any) -> NDArray[np.floating]:
    """Accept an ODL element, an array, or a sequence of either."""
    if hasattr(image, "parts"):
        image = image.parts
    if isinstance(image, (list, tuple)):
        return np.stack([as_array(part) for part in image])
    array = np.asarray(image.asarray() if hasattr(image, "asarray") else image)
    return array if array.dtype.kind == "f" else array.astype(float)


def basis_images(images: Any, materials: Sequence[Material]) -> NDArray[np.floating]:
    """Return `images` as one array, after checking that there is one for each material."""
    if not all(isinstance(material, Material) for material in materials):
        raise TypeError(f"expected Materials, such as Material.named('water'), got {materials!r}")
    array = as_array(images)
    if array.shape[:1] != (len(materials),):
        raise ValueError(
            f"expected one image for each of {len(materials)} materials along the first axis, "
            f"got shape {array.shape}"
        )
    return array
