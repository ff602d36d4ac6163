"""Everything about a scan but its measurements: what a worker needs to reconstruct a slice."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import odl_afire as af

from ...physics import Material, Spectrum
from .geometry import Geometry, Grid


@dataclass(frozen=True)
class Channel:
    """One spectrum and its rays. Whatever is given per column is in the order of the file."""

    name: str
    geometry: Geometry
    spectrum: Spectrum
    detector: str
    photons: np.ndarray | None
    bad_columns: tuple[int, ...]

    def odl_spectrum(self) -> Spectrum:
        weights = self.spectrum.weights
        if weights.ndim == 1:
            return self.spectrum
        return Spectrum(self.spectrum.energies, self.geometry.arrange_columns(weights))

    def prepare(self, sinogram: np.ndarray) -> np.ndarray:
        """Put a sinogram of the file into ODL's order, with NaN in the bad columns."""
        return np.where(self.mask(), np.nan, self.geometry.arrange(sinogram))

    def mask(self) -> np.ndarray:
        """Return True for the rays of the bad columns, in ODL's order."""
        bad = np.zeros((len(self.geometry.angles), self.geometry.columns), bool)
        bad[:, list(self.bad_columns)] = True
        return self.geometry.arrange(bad)


@dataclass(frozen=True)
class Model:
    """The settings of a scan as plain values. Unlike ODL's objects, it can be pickled."""

    channels: tuple[Channel, ...]
    materials: tuple[Material, ...]
    grid: Grid
    precision: str
    solver: dict[str, Any]

    def build_operator(self) -> Any:
        space = self.grid.space(self.precision)
        geometries = [channel.geometry.to_odl() for channel in self.channels]
        rays = [af.ray_transform(space, geometry, model="joseph") for geometry in geometries]
        spectra = [channel.odl_spectrum() for channel in self.channels]
        return af.MultispectralTransform(rays, spectra, list(self.materials))

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments of `reconstruct` that the scan file sets."""
        options = dict(self.solver)
        photons = [
            c.geometry.arrange_columns(c.photons) for c in self.channels if c.photons is not None
        ]
        if photons:
            options["photons"] = photons
        if any(channel.bad_columns for channel in self.channels):
            options["mask"] = [channel.mask() for channel in self.channels]
        return options

    def fingerprints(self) -> dict[str, str]:
        """Digest each group of settings, so that a resumed run can say which has changed."""
        groups = {
            "geometry": [channel.geometry for channel in self.channels],
            "spectra": [channel.spectrum for channel in self.channels],
            "photons or bad columns": [(c.photons, c.bad_columns) for c in self.channels],
            "materials": self.materials,
            "grid": self.grid,
            "solver settings": (self.precision, self.solver),
        }
        return {name: digest(group) for name, group in groups.items()}


def digest(value: Any) -> str:
    """Hash nested plain values, ignoring the last bits, in which machines differ."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        content = "".join(map(digest, value)).encode()
    elif isinstance(value, np.ndarray | float):
        content = np.asarray(value, "<f4").tobytes()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:16]
