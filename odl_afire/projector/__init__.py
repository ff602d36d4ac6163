"""The compiled projector: an ODL back end, and FBP for the same geometries."""

from .backend import ray_transform
from .beam import UnsupportedGeometryError
from .filtered_back_projection import fbp
from .geometry import fan_geometry, parallel_geometry, sort_views

__all__ = [
    "UnsupportedGeometryError",
    "fan_geometry",
    "fbp",
    "parallel_geometry",
    "ray_transform",
    "sort_views",
]
