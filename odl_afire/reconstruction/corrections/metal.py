"""Metal inside a lighter object, whose rays no image on a grid can fit."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...operators import MultispectralTransform
from ...physics import tissues
from ...sinogram.measurements import Measurements
from ...sinogram.preview import Preview
from ...sinogram.sampling import blocks
from .each_scan import Outcome

#: Metal attenuates at least this many times as much as cortical bone. Titanium has about 3.5.
_TIMES_BONE = 2.2
#: An object with a larger share of metal is a metal part, and is reconstructed as it is.
_LARGEST_SHARE = 0.2
#: The weight of a ray through metal. From 0.01 up, its misfit spreads as streaks.
_TRUST = 1e-3


def metal(measured: Measurements) -> Outcome:
    """Find metal in a quick image, and trust the rays through it far less than the others.

    A material of the basis is not taken for metal, and nor is an object that is largely metal.
    The images show the metal as the amount of the heaviest material that attenuates as much.
    """
    coarse = Preview.of(measured)
    # A thin wire shows in a coarse image at a fraction of its density.
    if coarse is None or _times_bone(coarse).max() < 0.6 * _TIMES_BONE:
        return None
    across = coarse.space.partition.extent[0] / measured.op.domain[0].cell_sides[0]
    preview = Preview.of(measured, int(np.clip(across, 96, 256 if coarse.space.ndim == 2 else 160)))
    if preview is None:
        return None
    image = _times_bone(preview)
    found = image > np.maximum(_TIMES_BONE, 0.3 * ndimage.maximum_filter(image, 7))
    if not found.any() or _is_legitimate(preview, image, found):
        return None

    shares = []
    for scan, ray in enumerate(preview.measured.op.rays):
        paths = ray(found.astype(np.float32)).data / np.float32(preview.space.cell_sides[0])
        trust, distrusted = np.empty(measured.data[scan].shape, np.float32), 0
        for views in blocks(trust.shape):
            shadow = preview.binnings[scan].enlarged(paths, views, trust.shape) > 0.01
            trust[views] = np.where(shadow, np.float32(_TRUST), np.float32(1))
            distrusted += int(np.count_nonzero(shadow))
        if measured.trust is not None:
            trust *= measured.trust[scan]
        measured = measured.with_scan(scan, trust=trust)
        shares.append(distrusted / trust.size)
    size = f"{found.sum() * preview.space.cell_volume:.2g} cm{'²' if found.ndim == 2 else '³'}"
    doubt = f"the object holds about {size} of metal, so densities in and beside it are unreliable"
    inlay = _inlay(measured.op, preview, image, found)
    return replace(measured, doubts=(*measured.doubts, doubt), inlay=inlay), (
        f"Found {size} of metal, which attenuates up to {image.max():.2g} times as much as bone; "
        f"distrusted the {np.mean(shares):.0%} of the rays that cross it."
    )


def _hardest(preview: Preview) -> tuple[int, float]:
    """The scan with the most penetrating spectrum, and its mean energy."""
    energies = [float(np.mean(each.mean_energy)) for each in preview.measured.op.spectra]
    return int(np.argmax(energies)), max(energies)


def _times_bone(preview: Preview) -> np.ndarray:
    """The hardest scan's image, with cortical bone as 1, and without a truncated object's rim."""
    scan, energy = _hardest(preview)
    image = preview.images[scan] * float(tissues.water(energy) / tissues.bone(energy))
    return image * preview.seen(scan, 0.03 * len(image))


def _inlay(
    op: MultispectralTransform, preview: Preview, image: np.ndarray, found: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The user's pixels that are metal, and their densities."""
    space, energy = op.domain[0], _hardest(preview)[1]
    scales = space.cell_sides / preview.space.cell_sides
    first = (space.grid.min_pt - preview.space.grid.min_pt) / preview.space.cell_sides
    share, values = (
        ndimage.affine_transform(each, scales, first, space.shape, np.float32, order=1)
        for each in (np.float32(found), image)
    )
    pixels, attenuations = np.nonzero(share > 0.5), [float(m(energy)) for m in op.materials]
    softest = int(np.argmin([np.mean(each.mean_energy) for each in op.spectra]))
    heaviest = np.argmax(np.divide(*op.mixing().matrix[[softest, _hardest(preview)[0]]]))
    densities = np.zeros((len(attenuations), len(pixels[0])))
    densities[heaviest] = values[pixels] * tissues.bone(energy) / attenuations[heaviest]
    return pixels, densities


def _is_legitimate(preview: Preview, image: np.ndarray, found: np.ndarray) -> bool:
    """Whether the dense part is much of the object, or could be a material of the basis."""
    outline = ndimage.gaussian_filter(image, 1) > max(0.08, 0.02 * image.max())
    if found.sum() > _LARGEST_SHARE * outline.sum():
        return True
    energy, peak = _hardest(preview)[1], np.percentile(image[found], 90)
    solids = [m.density * m(energy) for m in preview.measured.op.materials if m.density]
    return any(0.7 < each / tissues.bone(energy) / peak < 2.5 for each in solids)
