"""The usual mistakes with measured data, recognised and named."""

import numpy as np

from ...operators import MultispectralTransform
from ...physics import tissues
from ...projector.geometry.reading import beam_of
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import some_lines

_SOFTEST_KEV = 8


def overfilled_scans(op: MultispectralTransform, measured: Measurements) -> list[int]:
    """The scans in which the object reaches past the end of the detector."""
    found = []
    for q, (ray, data, gaps) in enumerate(zip(op.rays, measured.data, measured.gaps)):
        if (beam := beam_of(ray)) is not None:
            reach = np.abs(beam.distances[[0, -1]])
            # The short end of a shifted detector is meant to lie in the object's shadow.
            lines = some_lines(data, gaps.views)
            ends = lines[:, [0, -1]][:, reach > 0.9 * reach.max()]
            shadow = max(0.1 * np.percentile(lines, 99), 5 * ray_noise(lines[:, :8]))
            if np.mean(ends > max(shadow, 0.05)) > 0.02:
                found.append(q)
    return found


def implausible_images(op: MultispectralTransform, images: list[np.ndarray]) -> list[str]:
    """Say if the densities suggest lengths in the wrong unit."""
    sample = np.array([x[tuple(slice(None, None, 1 + n // 128) for n in x.shape)] for x in images])
    spectrum = op.spectra[-1]
    energy = float(np.mean(spectrum.mean_energy))
    attenuation = np.tensordot([float(material(energy)) for material in op.materials], sample, 1)
    density = attenuation / tissues.water(energy)
    solid = density[density > 0.2 * np.percentile(density, 99.5)]
    typical = np.percentile(solid, 60) if solid.size else 1.0
    if 0.002 < typical < 0.25:
        return [
            f"the object is only about {typical:.2g} times as dense as water; if it is not that "
            "light, the geometry and the grid are in mm, and must be in cm"
        ]
    if typical > 40:
        return [
            f"the object is about {typical:.0f} times as dense as water; check that the geometry "
            "and the grid are in cm, and the attenuation in cm²/g"
        ]
    return []


def unfiltered_spectra(op: MultispectralTransform) -> list[str]:
    """For a run that went wrong, say if a spectrum has photons that no detector would see."""
    for q, spectrum in enumerate(op.spectra):
        share = spectrum.by_cell[:, spectrum.energies < _SOFTEST_KEV].sum(1).max()
        if share > 0.01:
            return [
                f"spectrum {q} has {share:.0%} of its weight below {_SOFTEST_KEV} keV, which makes "
                "thin rays too nonlinear to solve; if it is a bare tube's, add the window and the "
                "filters, such as spectrum.filtered({'Al': 1.0})"
            ]
    return []


def ray_noise(rows: np.ndarray) -> float:
    """The noise of single rays, from second differences, without the few that cross an edge."""
    if rows.shape[1] < 3:
        return 0.0
    sizes = np.abs(np.diff(rows, 2, axis=1))
    return float(np.sqrt(np.mean(np.minimum(sizes, np.percentile(sizes, 95)) ** 2) / 6))
