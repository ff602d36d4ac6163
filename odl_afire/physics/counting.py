"""How likely each bin of a photon-counting detector is to count a photon."""

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Floats, non_negative

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def bin_sensitivities(
    energies: Floats,
    used: np.ndarray,
    thresholds: ArrayLike,
    response: ArrayLike | None,
    fwhm: ArrayLike,
) -> Floats:
    """Return the counts per photon, of shape (bins, energies). See `Spectrum.bins`."""
    lower = np.atleast_1d(non_negative(thresholds, "thresholds"))
    if lower.ndim != 1 or (np.diff(lower) <= 0).any():
        raise ValueError(f"thresholds must be rising energies in keV, got {lower.tolist()}")
    edges = np.append(lower, np.inf)[:, None]
    sigma = non_negative(fwhm, "fwhm") / _FWHM_PER_SIGMA
    if sigma.shape not in ((), energies.shape):
        raise ValueError(f"expected one fwhm, or one per energy, got shape {sigma.shape}")

    if response is None:
        from scipy.special import ndtr

        blurred = ndtr((energies - edges) / np.where(sigma > 0, sigma, 1))
        return -np.diff(np.where(sigma > 0, blurred, energies >= edges), axis=0)

    if sigma.any():
        raise ValueError("pass either a response or a fwhm: a response includes the resolution")
    matrix = non_negative(response, "the response")
    if matrix.ndim != 2 or matrix.shape[1] + 0.5 < energies[used][-1]:
        raise ValueError(
            "expected a response of shape (recorded, incident) in steps of 1 keV, up to the "
            f"spectrum's {energies[used][-1]:g} keV, got shape {matrix.shape}"
        )
    # Escape and charge sharing record less than came in, and nothing records much more.
    excess = np.subtract.outer(*map(np.arange, matrix.shape))
    if matrix[excess > 15].sum() > 2 * matrix[excess < -15].sum() + 0.02 * matrix.sum():
        raise ValueError(
            "the response records more energy than comes in, so it looks transposed: its rows "
            "must be recorded energies, and its columns incident ones"
        )
    recorded, incident = (np.arange(1.0, size + 1) for size in matrix.shape)
    in_bin = (recorded >= edges[:-1]) & (recorded < edges[1:])
    return np.array([np.interp(energies, incident, row) for row in in_bin @ matrix])
