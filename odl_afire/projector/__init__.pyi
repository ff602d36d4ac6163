from .backend import ray_transform as ray_transform
from .beam import UnsupportedGeometryError as UnsupportedGeometryError
from .filtered_back_projection import fbp as fbp
from .geometry import cone_geometry as cone_geometry
from .geometry import fan_geometry as fan_geometry
from .geometry import parallel_geometry as parallel_geometry
from .geometry import sort_views as sort_views
from .view_vectors import vector_geometry as vector_geometry
