"""Estimate a spectrum from its transmission through known thicknesses."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Floats, non_negative
from .layers import Layers
from .material import attenuation_per_mm
from .spectrum import Spectrum

# How wrong a tube model is expected to be (one standard deviation): its filtration in mm, and a
# smooth factor, in its logarithm, for the anode and the detector.
_FILTRATION_MM = {"Al": 3.0, "Cu": 0.1}
_SMOOTH_FACTOR = 0.2
# Cross sections are no better than this, so neither is any fit.
_LEAST_ERROR = 2e-4
_SUSPICIOUS_ERROR = 0.05


def estimate_spectrum(model: Spectrum, layers: Layers, transmission: ArrayLike) -> Spectrum:
    """Correct a tube model so that it explains the transmission through step wedges.

    Parameters
    ----------
    model : Spectrum
        The starting point, with the right voltage and kind of detector. Its characteristic
        lines and edges are kept, because transmission cannot resolve them.
    layers : mapping
        From a `Material` or a name to its thickness in mm in each of the N measurements.
    transmission : array_like, shape (N,)
        The measured I/I₀.

    Notes
    -----
    The estimate is the most probable ``model * exp(c(E))``, where the correction c is Gaussian:
    more or less aluminium and copper, plus a smooth function of log energy. The measurements'
    relative error is estimated along with it, from the misfit and the fit's degrees of freedom.

    Examples
    --------
    >>> truth = Spectrum.tube(80, {"Al": 4})
    >>> wedge = {"Al": [1, 2, 5, 10, 20, 40]}
    >>> estimate = estimate_spectrum(Spectrum.tube(80), wedge, truth.transmission(wedge))
    >>> round(estimate.mean_energy), round(truth.mean_energy)
    (52, 52)
    """
    from scipy.optimize import least_squares
    from scipy.special import logsumexp, softmax

    if model.weights.ndim != 1:
        raise ValueError(
            "expected one spectrum, not one per column: estimate a column's spectrum, and add "
            "the rest of the bowtie with Spectrum.filtered"
        )
    measured = non_negative(transmission, "the transmission")
    if not measured.all() or measured.max() > 1.1:
        raise ValueError(
            f"the transmission must be I/I₀, above 0 and up to 1, got {measured.min():g} to "
            f"{measured.max():g}: for -ln data pass exp(-data)"
        )
    weights, depth = model._behind(layers)
    used = weights > 0
    depth = depth[..., used]
    if depth.shape[:-1] != measured.shape or measured.size < 2:
        raise ValueError(
            "expected two or more measurements with one thickness each, got transmission of "
            f"shape {measured.shape} and thicknesses of shape {depth.shape[:-1]}"
        )
    start, shapes = np.log(model.weights[used]), spectrum_corrections(model.energies[used])

    def misfit(coefficients: Floats) -> Floats:
        logs = start + shapes @ coefficients
        return logsumexp(logs - depth, axis=1) - logsumexp(logs) - np.log(measured)

    def slopes(coefficients: Floats) -> Floats:
        logs = start + shapes @ coefficients
        return (softmax(logs - depth, axis=1) - softmax(logs)) @ shapes

    coefficients, error = np.zeros(shapes.shape[1]), 0.01
    for _ in range(8):
        coefficients = least_squares(
            lambda c, error: np.append(misfit(c) / error, c),
            coefficients,
            lambda c, error: np.vstack([slopes(c) / error, np.eye(len(c))]),
            args=(error,),
        ).x
        strengths = np.linalg.svdvals(slopes(coefficients) / error) ** 2
        freedom = measured.size - np.sum(strengths / (1 + strengths))
        error = max(np.sqrt(np.sum(misfit(coefficients) ** 2) / freedom), _LEAST_ERROR)

    if error > _SUSPICIOUS_ERROR or abs(coefficients).max() > 6:
        warnings.warn(
            "no spectrum near the model explains the transmission (the misfit is "
            f"{error:.1%}): check the voltage, that thicknesses are in mm, and for scatter",
            stacklevel=2,
        )
    weights = np.zeros_like(model.weights)
    weights[used] = softmax(start + shapes @ coefficients)
    return Spectrum(model.energies, weights, energy_weighted=model.energy_weighted)


def spectrum_corrections(energies: Floats) -> Floats:
    """Return the columns of c(E), scaled so that their coefficients are standard normal."""
    filters = [-mm * attenuation_per_mm(name, energies) for name, mm in _FILTRATION_MM.items()]
    log_energies = np.log(energies / energies[-1])
    bumps = [np.exp(-(((log_energies + 0.3 * n) / 0.4) ** 2)) for n in range(7)]
    return np.column_stack([*filters, *(_SMOOTH_FACTOR * bump for bump in bumps)])
