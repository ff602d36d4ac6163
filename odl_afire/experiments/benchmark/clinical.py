"""A noisy clinical slice with `reconstruct`'s defaults, beside the two-step method."""

import numpy as np
import odl

from ...operators import MultispectralTransform
from ...operators.elements import arrays
from ...physics import Spectrum
from ...projector import fan_geometry, ray_transform
from ...reconstruction.steps import reconstruct
from ..accuracy.case import halved, two_step_images, with_photon_noise
from ..paper.problems import materials
from ..phantoms import torso
from .stopwatch import fastest

_PIXELS, _VIEWS, _COLUMNS, _PHOTONS = 512, 984, 888, 3e5


def measure(shrink: int) -> dict[str, float]:
    """Scan the torso at twice the resolution on two curved fans, and time both methods."""
    pixels, fine = _PIXELS // shrink, torso(2 * _PIXELS // shrink)
    truth = halved(fine)
    clean = [g.astype(float) for g in arrays(_scan(2 * pixels, shrink)(fine))]
    op, data = _scan(pixels, shrink), [np.float32(g) for g in with_photon_noise(clean, _PHOTONS)]
    results, two_step = [], []
    seconds = fastest(lambda: results.append(reconstruct(op, data)), 2)
    baseline = fastest(lambda: two_step.append(two_step_images(op, data)), 2)
    ours, theirs = (
        float(np.linalg.norm(images - truth) / np.linalg.norm(truth))
        for images in (results[-1].images.asarray(), two_step[-1])
    )
    found = {"seconds": seconds, "iterations": results[-1].iterations, "error": ours}
    return found | {"two_step_seconds": baseline, "two_step_error": theirs}


def _scan(pixels: int, shrink: int) -> MultispectralTransform:
    space = odl.uniform_discr([-18, -18], [18, 18], (pixels, pixels), dtype="float32")
    views, detector = _VIEWS // shrink, (_COLUMNS // shrink, 0.1024 * shrink, 54.1, 94.9, 0.25)
    turns = [(np.arange(views) + shift) * 2 * np.pi / views for shift in (0, 0.5)]
    rays = [ray_transform(space, fan_geometry(each, *detector, curved=True)) for each in turns]
    return MultispectralTransform(
        rays, [Spectrum.tube(v, {"Al": 3.0}) for v in (80, 140)], materials()
    )
