"""Saying when to doubt a result: first what must hold and does not, then the likely cause."""

from dataclasses import replace

import numpy as np

from ...projector.geometry.reading import beam_of
from ...sinogram.measurements import Measurements
from ...sinogram.plausibility import implausible_data
from ...sinogram.sampling import some_lines
from ..result import Result, Status
from ..settings import Settings
from ..solution import Solution
from . import diagnostics
from .geometry import wrong_geometry
from .residuals import ScanResidual
from .response import wrong_response

#: Below this relative residual the model is exact, and above the next it fits badly.
_EXACT, _POOR = 1e-4, 0.01


def judge(
    measured: Measurements, solution: Solution, settings: Settings, corrections: dict[str, str]
) -> Result:
    """The solution's result, with a picture of its misfit and a warning for each doubt."""
    op, result = measured.op, solution.result
    residuals = [ScanResidual.of(measured, q, each) for q, each in enumerate(solution.misfits)]
    result = replace(result, residual_maps=tuple(each.picture for each in residuals))
    implausible = implausible_data(measured)
    messages = [*implausible, *measured.doubts]
    if measured.not_finite:
        messages.append(f"left out {measured.not_finite} rays that are NaN or infinite")
    if implausible:
        return replace(result, status=Status.IMPLAUSIBLE_DATA, warnings=tuple(messages))
    if overfilled := diagnostics.overfilled_scans(op, measured):
        messages.append(
            f"the object overfills the detector in scans {overfilled}, so densities near the edge "
            "of the field of view are unreliable; check the flat field, or use a wider detector"
        )
    messages += diagnostics.implausible_images(op, [image.data for image in result.images])

    if measured.inlay is not None:
        for image, densities in zip(result.images, measured.inlay[1]):
            image.data[measured.inlay[0]] = densities

    cut_short = result.status == Status.MAX_ITERATIONS and settings.niter < 20
    if not cut_short and not result.residuals[-1] < _EXACT:
        excess = _excess(measured, solution)
        if result.regularization and not excess:
            excess = _structure(measured, residuals)
        went_wrong = (excess or not result.converged) and not result.regularization
        if went_wrong and (unfiltered := diagnostics.unfiltered_spectra(op)):
            messages += unfiltered
        else:
            facts = excess, bool(overfilled), corrections
            cause = _cause(measured, solution, settings, residuals, *facts)
            messages += ["; ".join(filter(None, [excess, cause]))] if excess or cause else []
    if not result.converged and (settings.tol != 0 or result.status != Status.MAX_ITERATIONS):
        messages.append(f"not converged ({result.status.value}). {result.advice}")
    return replace(result, warnings=tuple(messages))


def _from_pixels(measured: Measurements) -> float:
    """The relative misfit that the grid alone may cause. It grows with pixels wider than cells."""
    beam = beam_of(measured.op.rays[0])
    if beam is None:
        return _POOR
    sides = measured.op.domain[0].cell_sides
    ratio = sides[0] / (1.5 * np.abs(np.diff(beam.distances)).max())
    if len(sides) == 3:
        ratio = max(ratio, sides[2] / beam.pitches[-1])
    return _POOR * float(np.clip(ratio, 1, 4))


def _excess(measured: Measurements, solution: Solution) -> str | None:
    """Say if the trusted rays' misfit is far above the noise, and above what pixels can cause."""
    powers = []
    for q, (data, gaps, misfit) in enumerate(zip(measured.data, measured.gaps, solution.misfits)):
        lines, left = some_lines(data, gaps.views), some_lines(misfit, gaps.views)
        if measured.trust is not None:
            left *= some_lines(measured.trust[q], gaps.views) > 0.005
        powers.append([np.mean(lines**2), np.mean(left**2), diagnostics.ray_noise(lines) ** 2])
    size, left, noise = np.sqrt(np.mean(powers, axis=0))
    if left <= max(_from_pixels(measured) * size, 3 * noise):
        return None
    return f"the residual, {left:.2g} rms, stays far above the noise, about {noise:.2g}"


def _structure(measured: Measurements, residuals: list[ScanResidual]) -> str | None:
    """Say if a large misfit is mostly in broad patches, which neither noise nor pixels make."""
    for scan, each in enumerate(residuals):
        least = max(
            0.45 * each.misfit.std(), _from_pixels(measured) * np.sqrt(np.mean(each.data**2))
        )
        if each.smooth_size > least and measured.inlay is None:
            return f"the residual of scan {scan} has structure, of {each.smooth_size:.2g} rms"
    return None


def _cause(
    measured: Measurements,
    solution: Solution,
    settings: Settings,
    residuals: list[ScanResidual],
    excess: str | None,
    truncated: bool,
    corrections: dict[str, str],
) -> str | None:
    """The first of the tests that fails, as what follows it would only fail for the same reason."""
    if not (beams := measured.beams):
        return excess and "check the operators, the spectra and the materials"
    for scan, beam in enumerate(beams):
        if mistake := wrong_geometry(measured, scan, beam, bool(excess)):
            return mistake
    if solution.result.status == Status.DIVERGED:
        return None
    if measured.inlay is None:  # The shadows of metal hide the rest.
        is_plain = settings.is_automatic and not settings.volume_conservation
        images = solution.images if is_plain and not excess else None
        if mistake := wrong_response(measured, beams, residuals, images, truncated, corrections):
            return mistake
    if not excess:
        return None
    if settings.support is not None or settings.smoothing > 3 or not settings.is_automatic:
        return "check the geometry, and that the grid, support and regularization suit the object"
    return (
        "the likely cause is the geometry (the offset, the distances, the direction of the "
        "angles), or movement during the scan"
    )
