"""Where the rays of a scan run: ODL geometries, and the typed beams that are read from them."""

from ...aliases import moved_names

__getattr__ = moved_names(__name__)
