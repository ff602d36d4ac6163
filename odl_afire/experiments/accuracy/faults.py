"""XCIST's noisy scan with faults that `reconstruct` is not told of: what it finds, and the harm."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...operators import MultispectralTransform
from .case import reconstructed
from .xcist import XcistScan


def scores(scan: XcistScan) -> Iterator[tuple[str, dict[str, dict[str, Any]]]]:
    """For each fault: the findings, the error, the bias and the model errors."""
    good = scan.case("noisy", scan.data("noisy"))
    op, data = good.op, np.array(good.data)
    every_view = np.ones(data.shape[1], bool)
    faulty = {
        "none": (op, data),
        "0.3% of stray signal": (op, -np.log((np.exp(-data) + 0.003) / 1.003)),
        "1% of lag": (op, _lagging(data, 0.01)),
        "3% of lag": (op, _lagging(data, 0.03)),
        "an offset of half a column": (scan.operator([0, 1], every_view, 0.5), data),
        "1 mm of aluminium too much in the model": (_with_aluminium(op, 1), data),
        "3 mm of aluminium too much in the model": (_with_aluminium(op, 3), data),
    }
    for name, (model, measured) in faulty.items():
        result, notes = reconstructed(model, list(measured))
        images = result.images.asarray()
        found: dict[str, Any] = {"error": good.error(images), **good.score(images)}
        yield f"fault: {name}", {"reconstruct": found | notes}


def _lagging(data: np.ndarray, share: float) -> np.ndarray:
    """The two voltages take turns, and a share of each frame leaks into the next, halving."""
    light = np.exp(-data)
    held = light[0, 0].copy()
    for view, q in np.ndindex(light.shape[1], 2):
        frame = light[q, view].copy()
        light[q, view], held = (1 - share) * frame + share * held, (held + frame) / 2
    return -np.log(light)


def _with_aluminium(op: MultispectralTransform, mm: float) -> MultispectralTransform:
    spectra = [spectrum.filtered({"Al": mm}) for spectrum in op.spectra]
    return MultispectralTransform(op.rays, spectra, op.materials)
