"""From a scan file to a finished folder: slices, resuming, and Dask."""

from .description import describe
from .outputs import reconstruct_to
from .volume import reconstruct_volume

__all__ = ["describe", "reconstruct_to", "reconstruct_volume"]
