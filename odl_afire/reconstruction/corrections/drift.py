"""A gain or an added signal that changes slowly through a scan, and that air does not show."""

from typing import Any

import numpy as np

from ...sinogram.air import air_readings
from ...sinogram.conjugate_rays import OppositeRays
from ...sinogram.measurements import Measurements
from .each_scan import each_scan

#: The least disagreement of opposite rays, in -ln(I/I₀), that is worth mending.
_NEGLIGIBLE = 0.003
_DEGREE = 3


@each_scan
def drift(measured: Measurements, scan: int, beam: Any) -> tuple[Measurements, str] | None:
    """Make opposite rays agree, by a gain or an offset that is a polynomial in time.

    An offset b, such as a scintillator's afterglow, turns I/I₀ into I/I₀ + b (1 - I/I₀) once air
    is scaled to 1. It is taken to be zero where it is least, and a gain to be 1 where air is
    seen, or else where it is greatest.
    """
    data = measured.data[scan]
    pairs = OppositeRays.of(data, measured.gaps[scan], beam)
    if pairs is None:
        return None
    pairs = pairs.with_seam()
    # What a unit of each adds to the data. Dark rays are noisy, and count for less, the darkest
    # not at all.
    middle = pairs.values.mean(axis=0).clip(0, 12)
    effects = {"gain": np.ones_like(middle), "offset": -np.expm1(middle)}
    weights = np.exp(-middle / 2) * (middle <= np.percentile(middle, 90))
    weights /= 1 + np.abs(pairs.slopes).sum(axis=0) / np.abs(pairs.slopes).mean().clip(1e-9)
    fits = {kind: _fit(pairs, effect, weights) for kind, effect in effects.items()}
    kind = min(fits, key=lambda each: fits[each][0])
    curve = fits[kind][1]
    if curve is None:
        return None

    values = curve(np.linspace(0, 1, len(data)))
    sees_air = ~np.isnan(air_readings(data, measured.gaps[scan].views)[0]).all(axis=(1, 2))
    values -= values[sees_air].mean() if kind == "gain" and sees_air.any() else values.min()
    values = values.astype(data.dtype).reshape(-1, *[1] * (data.ndim - 1))
    if kind == "gain":
        mended = measured.remapped(scan, lambda light, views: light * np.exp(values[views]))
        return mended, f"the gain drifted by {-np.expm1(-np.ptp(values)):.1%}; levelled"
    values = -np.expm1(-values)
    last = int(values.argmax())
    if np.mean(measured.transmission(scan, slice(last, last + 1)) < values.max()) > 0.1:
        return None  # More than the detector read at all
    mended = measured.remapped(scan, lambda light, v: (light - values[v]) / (1 - values[v]))
    return mended, f"an offset drifted by {values.max():.2%} of the open beam; subtracted"


def _fit(pairs: OppositeRays, effect: np.ndarray, weights: np.ndarray) -> tuple[float, Any]:
    """The misfit that a drift with this effect leaves, and its course if it is convincing."""

    def solve(courses: list, others: list) -> tuple[np.ndarray, np.ndarray, float]:
        columns = [np.subtract(*(effect * course)) for course in courses] + others
        model = np.array(columns) * weights
        found = np.linalg.lstsq(model @ model.T, model @ (pairs.difference * weights))[0]
        left = pairs.difference * weights - found @ model
        return found, found[0] * columns[0], float(np.abs(left).sum())

    shift = [pairs.offset_effect]
    found, _, misfit = solve([pairs.times**k for k in range(1, _DEGREE + 1)], shift)
    # Scatter and movement also make opposite rays differ, but they come back after a turn.
    periodic = [np.cos(pairs.angles), np.sin(pairs.angles)]
    periodic_effects = [np.subtract(*(effect * course)) for course in periodic]
    periodic_effects += [pairs.offset_effect * course[0] for course in periodic]
    steady, explained, _ = solve([pairs.times], shift + periodic_effects)
    curve = np.polynomial.Polynomial([0, *found[:_DEGREE]])
    swing = np.ptp(curve(np.linspace(0, 1, 32)))
    is_real = (
        misfit < 0.8 * solve([pairs.times * 0], shift)[2]
        and np.sqrt(np.mean(explained**2)) > _NEGLIGIBLE
        and 0.4 * swing < abs(steady[0])
        and swing < 0.5
    )
    return misfit, curve if is_real else None
