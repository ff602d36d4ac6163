"""Spectra, detectors and materials. Energies are in keV, filters in mm, attenuation in cm²/g."""

from .material import Material
from .spectrum import Spectrum

__all__ = ["Material", "Spectrum"]
