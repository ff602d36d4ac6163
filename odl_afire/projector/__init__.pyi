from .analytic.filtered_back_projection import fbp as fbp
from .backend import ray_transform as ray_transform
from .geometry.beam import UnsupportedGeometryError as UnsupportedGeometryError
from .geometry.data_sheet import cone_geometry as cone_geometry
from .geometry.data_sheet import fan_geometry as fan_geometry
from .geometry.data_sheet import parallel_geometry as parallel_geometry
from .geometry.data_sheet import sort_views as sort_views
from .geometry.view_vectors import vector_geometry as vector_geometry
