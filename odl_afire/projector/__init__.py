"""The compiled projector: an ODL back end, and FBP for the same geometries."""

import lazy_loader

# Describing a scan needs no Numba, which is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
