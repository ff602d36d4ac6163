"""Saying when to doubt a result."""

from dataclasses import replace

from ..measurements import Measurements
from ..result import Result, Status
from ..settings import Settings
from ..solution import Solution
from . import diagnostics


def judge(
    measured: Measurements, solution: Solution, settings: Settings, corrections: dict[str, str]
) -> Result:
    """The solution's result, with a warning for each reason to doubt it."""
    op, result = measured.op, solution.result
    implausible = diagnostics.implausible_data(measured)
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
    messages += diagnostics.implausible_images(op, result.images.asarray())
    if result.status != Status.MAX_ITERATIONS or settings.niter >= 20:
        unexplained = diagnostics.unexplained_residual(measured, result.residuals[-1])
        if unexplained or not result.converged:
            unfiltered = [] if result.regularization else diagnostics.unfiltered_spectra(op)
            messages += unfiltered or unexplained
    if not result.converged and (settings.tol != 0 or result.status != Status.MAX_ITERATIONS):
        messages.append(f"not converged ({result.status.value}). {result.advice}")
    return replace(result, warnings=tuple(messages))
