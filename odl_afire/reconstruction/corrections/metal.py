"""Metal inside a lighter object, whose rays no image on a grid can fit."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...projector import ray_transform
from ..clues import tissues
from ..measurements import Measurements
from ..pilot import Pilot
from .each_scan import Outcome

#: Metal attenuates at least this many times as much as cortical bone. Titanium has about 3.5.
_TIMES_BONE = 2.2
#: An object with a larger share of metal is a metal part, and is reconstructed as it is.
_LARGEST_SHARE = 0.2
_TRUST = 0.01


def metal(measured: Measurements) -> Outcome:
    """Find metal in a quick image, and trust the rays through it far less than the others.

    A material of the basis is not taken for metal, and nor is an object that is largely metal.
    """
    coarse = Pilot.of(measured)
    # A thin wire shows in a coarse image at a fraction of its density.
    if coarse is None or _times_bone(coarse).max() < 0.6 * _TIMES_BONE:
        return None
    across = coarse.space.partition.extent[0] / measured.op.domain[0].cell_sides[0]
    pilot = Pilot.of(measured, int(np.clip(across, 96, 256 if coarse.space.ndim == 2 else 160)))
    if pilot is None:
        return None
    image = _times_bone(pilot)
    found = image > np.maximum(_TIMES_BONE, 0.3 * ndimage.maximum_filter(image, 7))
    if not found.any() or _is_legitimate(pilot, image, found):
        return None

    shares = []
    for scan, ray in enumerate(measured.op.rays):
        paths = ray_transform(pilot.space, ray.geometry, model="joseph")(found.astype("f4")).data
        shadow = paths > 0.01 * pilot.space.cell_sides[0]
        trust = np.where(shadow, np.float32(_TRUST), np.float32(1))
        if measured.trust is not None:
            trust *= measured.trust[scan]
        measured = measured.with_scan(scan, trust=trust)
        shares.append(shadow.mean())
    size = f"{found.sum() * pilot.space.cell_volume:.2g} cm{'²' if found.ndim == 2 else '³'}"
    doubt = f"the object holds about {size} of metal, so densities in and beside it are unreliable"
    return replace(measured, doubts=(*measured.doubts, doubt)), (
        f"Found {size} of metal, which attenuates up to {image.max():.2g} times as much as bone; "
        f"distrusted the {np.mean(shares):.0%} of the rays that cross it."
    )


def _hardest(pilot: Pilot) -> tuple[int, float]:
    """The scan with the most penetrating spectrum, and its mean energy."""
    energies = [float(np.mean(each.mean_energy)) for each in pilot.measured.op.spectra]
    return int(np.argmax(energies)), max(energies)


def _times_bone(pilot: Pilot) -> np.ndarray:
    """The hardest scan's image, with cortical bone as 1, and without a truncated object's rim."""
    scan, energy = _hardest(pilot)
    image = pilot.images[scan] * float(tissues.water(energy) / tissues.bone(energy))
    return image * pilot.seen(scan, 0.03 * len(image))


def _is_legitimate(pilot: Pilot, image: np.ndarray, found: np.ndarray) -> bool:
    """Whether the dense part is much of the object, or could be a material of the basis."""
    outline = ndimage.gaussian_filter(image, 1) > max(0.08, 0.02 * image.max())
    if found.sum() > _LARGEST_SHARE * outline.sum():
        return True
    energy, peak = _hardest(pilot)[1], np.percentile(image[found], 90)
    solids = [m.density * m(energy) for m in pilot.measured.op.materials if m.density]
    return any(0.7 < each / tissues.bone(energy) / peak < 2.5 for each in solids)
