"""Calibration from a scan itself: the detector's offset and the spectra's filtration."""

from .filtration import Filtration, fit_filtration
from .offset import estimate_offset

__all__ = ["Filtration", "estimate_offset", "fit_filtration"]
