"""Signs that the scanner does not respond to matter as the model says, and their likely cause."""

from typing import Any

import numpy as np

from ...sinogram.air import air_readings
from ...sinogram.measurements import Measurements
from ...sinogram.sampling import some_lines
from .consistency import inconsistency
from .cupping import cupping
from .residuals import ScanResidual

#: An inconsistency counts from this many standard errors, and from this share of the data.
_SIGNIFICANT, _LEAST = 7, 3e-4
#: Truncated, starved and well calibrated scans leave up to these shares themselves.
_LEAST_IF_TRUNCATED = 2.5e-3
_LEAST_AFTER = {"low_counts": 4e-3, "calibration": 1e-3}
_LARGEST_AIR = 0.03


def wrong_response(
    measured: Measurements,
    beams: list[Any],
    residuals: list[ScanResidual],
    images: np.ndarray | None,
    truncated: bool,
    corrections: dict[str, str],
) -> str | None:
    """Test that air is zero, that all directions agree, and that any ``images`` are flat."""
    for scan, (data, gaps) in enumerate(zip(measured.data, measured.gaps)):
        air, noise = air_readings(data, gaps.views)
        largest = max(_LARGEST_AIR, noise)
        if np.isfinite(air).mean() > 0.3 and abs(level := np.nanmedian(air)) > largest:
            return (
                f"air reads {level:.2g} in scan {scan}, not 0, so the flat field does not match "
                "it; take a new one, or switch on the correction 'level'"
            )

    fits = [inconsistency(r, b, gaps.views) for r, b, gaps in zip(residuals, beams, measured.gaps)]
    floors = [_LEAST_AFTER.get(name, _LEAST) for name in corrections]
    shares, least = [], max([_LEAST_IF_TRUNCATED if truncated else _LEAST, *floors])
    for fit, residual in zip(fits, residuals):
        # A little of any other misfit, such as a wrong geometry's, looks like one too.
        is_clear = abs(fit.significance) > _SIGNIFICANT and fit.size > 0.4 * residual.smooth_size
        shares.append(is_clear * fit.size / max(np.percentile(residual.data, 70), 1e-9))
    bowl = 0.0 if images is None or truncated else cupping(measured.op, images)
    if max(shares) > least:
        scan = int(np.argmax(shares))
        too_bright = fits[scan].significance > 0
        symptom = (
            f"no image fits scan {scan}, whose longest paths let too "
            f"{'much' if too_bright else 'little'} through (an inconsistency of {shares[scan]:.2%})"
        )
        is_stray = too_bright and min(fit.significance for fit in fits) > -3
        cause = "stray" if is_stray else "spectra"
    elif bowl:
        symptom = (
            f"the main material attenuates {abs(bowl):.1%} {'less' if bowl > 0 else 'more'} in the "
            "middle than at the rim, though it looks uniform"
        )
        cause = "either" if bowl > 0 else "spectra"
    else:
        return None
    advice = _advice(measured, cause, "calibration" in corrections)
    return f"{symptom}, so the densities are in doubt; {advice}"


def _advice(measured: Measurements, cause: str, calibrated: bool) -> str:
    lines = [some_lines(data, gaps.views) for data, gaps in zip(measured.data, measured.gaps)]
    for scan, each in enumerate(lines):
        if end := _clipped_end(each):
            remedy = "lower" if end == "bright" else "raise"
            return (
                f"the likely cause is saturation, as scan {scan} is cut off at its {end} end; "
                f"{remedy} the exposure, or mask those rays"
            )
    softness, seen = measured.op.mixing().matrix.min(axis=1), [x.mean() for x in lines]
    soft, hard = softness.argmax(), softness.argmin()
    is_alike = lines[soft].shape == lines[hard].shape
    if is_alike and softness[soft] > 1.1 * softness[hard] and seen[soft] < seen[hard]:
        return f"scan {hard} attenuates more than scan {soft}, so check the order of the spectra"
    named = {
        "stray": "scatter, or a dark field that was not subtracted",
        "spectra": "wrong spectra (the filters, a bowtie), or a material that the basis lacks",
        "either": "scatter, or spectra that are too hard",
    }[cause]
    if calibrated:
        return f"the calibration may have left some {named}; use a phantom more like this object"
    return f"the likely cause is {named}; scan a phantom, and pass what calibrate finds"


def _clipped_end(lines: np.ndarray) -> str | None:
    """The end of a noisy scan's range at which many rays have exactly one value, if any."""
    low, high = lines.min(), lines.max()
    between = (lines > low + 0.1 * (high - low))[:, 2:-2]
    if not between.any() or np.percentile(np.abs(np.diff(lines, 4))[between], 25) < 1e-3:
        return None
    flat = (lines[:, 1:] == lines[:, :-1]).astype(float)
    if np.mean(flat * (lines[:, 1:] == high)) > 0.01:
        return "dark"
    # Noise that was clipped at zero leaves half of the air above it.
    near_air = lines[:, 1:] < low + 0.01 * (high - low)
    return "bright" if near_air.mean() > 0.03 and flat[near_air].mean() > 0.7 else None
