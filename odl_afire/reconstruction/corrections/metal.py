"""Dense parts whose rays no image can fit, and whose misfit would spread over the rest."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ...operators import MultispectralTransform
from ...operators.grids import moved
from ...operators.transform import flattest_first
from ...physics import tissues
from ...scanner.baseline import Baseline, CoarseCopy
from ...sinogram.measurements import Measurements
from ...sinogram.preview import Preview
from ...sinogram.sampling import blocks
from ...sinogram.support import in_object
from ..regularized import sketch
from ..settings import Settings
from ..solving import solve
from .each_scan import Outcome
from .fitting import can_fit

#: A part is suspected if it attenuates this many times as much as cortical bone. Titanium has 3.5.
_TIMES_BONE = 2.2
#: If the suspects are a larger share of the object, or of its rays, the rest cannot do without.
_LARGEST_SHARE, _MOST_RAYS = 0.2, 0.6
#: The weight of a ray that is distrusted. From 0.01 up, its misfit spreads as streaks.
_TRUST = 1e-3
#: The suspects' rays do harm if the others' misfit falls by this factor without them.
_HARM = 3.0


def metal(measured: Measurements) -> Outcome:
    """Distrust the rays through dense parts, if no image fits them without spoiling the others.

    Density only makes a part a suspect. Steel or iodine that the basis and the counts can
    describe does the other rays no harm, and is left as it is.
    """
    if not can_fit(measured) or (suspects := _suspects(measured)) is None:
        return None
    preview, found = suspects
    without = _distrusting(measured, preview, found)
    copy = CoarseCopy.of(without)
    share = np.mean(
        [
            np.mean(t[in_object(g)] < 0.5)
            for g, t in zip(copy.measured.data, copy.measured.trust or ())
        ]
    )
    if share > _MOST_RAYS:
        return None
    trusting = replace(copy, measured=replace(copy.measured, trust=None))
    harmful = _HARM * _misfit(Baseline(copy, [], sketch), copy.measured)
    # Dense parts converge slowly, so a poor fit gets more iterations before it counts.
    for solver in sketch, partial(solve, settings=Settings(niter=60)):
        if _misfit(Baseline(trusting, [], solver), copy.measured) < harmful:
            return None
    size = f"{found.sum() * preview.space.cell_volume:.2g} cm{'²' if found.ndim == 2 else '³'}"
    doubt = (
        f"the object holds about {size} of metal, or other dense material, whose rays are starved "
        "or do not fit the basis, so densities in and beside it are unreliable"
    )
    note = f"No image fits the rays through {size} of metal; distrusted them, {share:.0%} of all."
    return replace(
        without, doubts=(*measured.doubts, doubt), inlay=_inlay(measured.op, preview, found)
    ), note


def _misfit(baseline: Baseline, coarse: Measurements) -> float:
    """The rms misfit, without its fine detail, of the rays that pass the suspects by."""
    squares = []
    for data, residual, trust in zip(coarse.data, baseline.residuals, coarse.trust or ()):
        clear = ndimage.minimum_filter1d(trust, 3, axis=1) > 0.5
        smooth = ndimage.gaussian_filter(residual * clear, 2)
        squares.append(np.mean(smooth[in_object(data, clear)] ** 2) if clear.any() else 0)
    return float(np.sqrt(np.mean(squares)))


def _suspects(measured: Measurements) -> tuple[Preview, np.ndarray] | None:
    """A quick image, and its pixels that are dense, if there are some but not many."""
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
    outline = ndimage.gaussian_filter(image, 1) > max(0.08, 0.02 * image.max())
    return (preview, found) if 0 < found.sum() <= _LARGEST_SHARE * outline.sum() else None


def _times_bone(preview: Preview) -> np.ndarray:
    """The hardest scan's image, with cortical bone as 1, and without a truncated object's rim."""
    energies = [float(np.mean(each.mean_energy)) for each in preview.measured.op.spectra]
    scan, energy = int(np.argmax(energies)), max(energies)
    image = preview.images[scan] * float(tissues.water(energy) / tissues.bone(energy))
    return image * preview.seen(scan, 0.03 * len(image))


def _distrusting(measured: Measurements, preview: Preview, found: np.ndarray) -> Measurements:
    """The same scan with little trust in the rays through some pixels of its preview."""
    for scan, (ray, binning) in enumerate(zip(preview.measured.op.rays, preview.binnings)):
        paths = ray(found.astype(np.float32)).data / np.float32(preview.space.cell_sides[0])
        trust = np.empty(measured.data[scan].shape, np.float32)
        for views in blocks(trust.shape):
            crossing = binning.enlarged(paths, views, trust.shape) > 0.01
            trust[views] = np.where(crossing, np.float32(_TRUST), np.float32(1))
        if measured.trust is not None:
            trust *= measured.trust[scan]
        measured = measured.with_scan(scan, trust=trust)
    return measured


def _inlay(
    op: MultispectralTransform, preview: Preview, found: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The user's pixels that only distrusted rays see, and densities to show there.

    The solver would fill them in from around, and the metal would vanish. They show as the amount
    of the heaviest material that attenuates as much.
    """
    energy = max(float(np.mean(each.mean_energy)) for each in op.spectra)
    images = np.array([found, _times_bone(preview)], np.float32)
    share, values = moved(images, preview.space, op.domain[0])
    pixels, heaviest = np.nonzero(share > 0.5), flattest_first(op)[-1]
    densities = np.zeros((len(op.materials), len(pixels[0])))
    densities[heaviest] = values[pixels] * tissues.bone(energy) / op.materials[heaviest](energy)
    return pixels, densities
