"""From a scan file to a finished folder: slices, resuming, and Dask."""

from .outputs import reconstruct_to
from .record import describe
from .volume import reconstruct_volume

__all__ = ["describe", "reconstruct_to", "reconstruct_volume"]
