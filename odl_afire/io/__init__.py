"""Scan files and projections in; images, volumes and records out."""

from .outputs import reconstruct_to
from .record import describe
from .results import Reconstruction, load_result
from .scan import Scan, load_scan
from .volume import reconstruct_volume

__all__ = [
    "Reconstruction",
    "Scan",
    "describe",
    "load_result",
    "load_scan",
    "reconstruct_to",
    "reconstruct_volume",
]
