"""From a scan file to a finished folder: slices, slabs, resuming, and Dask."""

import lazy_loader

# Each command then imports only what it needs. The stub beside this file lists the names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
