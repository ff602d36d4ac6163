"""Scans that are simulated here: patients, photon-counting bins, and small or faint inserts."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import odl
import scipy.io

from ...imaging import monoenergetic
from ...operators import MultispectralTransform
from ...operators.elements import arrays
from ...physics import Material, Spectrum
from ...projector import fan_geometry, parallel_geometry, ray_transform
from ..ellipses import Ellipses
from ..paper.problems import materials
from .case import Case, Scores, halved, with_photon_noise

_PHOTONS = 3e5


def _tubes() -> tuple[Spectrum, Spectrum]:
    return Spectrum.tube(80), Spectrum.tube(140, {"Cu": 1.0})


def _operator(
    pixels: int, half_width: float, geometries: list, spectra: Sequence[Spectrum], *agents: Material
) -> MultispectralTransform:
    space = odl.uniform_discr([-half_width] * 2, [half_width] * 2, (pixels, pixels))
    rays = [ray_transform(space, geometry) for geometry in geometries]
    return MultispectralTransform(rays, spectra, [*materials(), *agents])


def patient(name: str, images: np.ndarray) -> Iterator[Case]:
    """Images on 30 cm, scanned with 400 × 400 rays, and reconstructed with half the pixels.

    The fan switches between two voltages behind one filter, as a clinical scanner does. The
    parallel scan is the paper's, whose views lie twice as close.
    """
    pixels, views = images.shape[-1], [(np.arange(400) + s) * np.pi / 400 for s in (0, 0.5)]
    truth = halved(images)
    scans = {
        "fan": (
            [fan_geometry(2 * each, 400, 0.16, 54, 95, 0.25) for each in views],
            [Spectrum.tube(kvp, {"Al": 3.0}) for kvp in (80, 140)],
        ),
        "parallel": ([parallel_geometry(each, 400, 42.3 / 400) for each in views], _tubes()),
    }
    for kind, scan in scans.items():
        clean, op = arrays(_operator(pixels, 15, *scan)(images)), _operator(pixels // 2, 15, *scan)
        yield Case(f"{name}, {kind}, clean", op, clean, truth)
        yield Case(f"{name}, {kind}, noisy", op, with_photon_noise(clean, _PHOTONS), truth)


def five_bins(folder: Path) -> Case:
    """Mory and co-authors' photon-counting detector, with each bin on its own views."""
    incident, response = (
        scipy.io.loadmat(folder / f"{name}.mat")[name]
        for name in ("incidentSpectrum", "detectorResponse")
    )
    photons = Spectrum(np.arange(1, len(incident) + 1), incident.ravel())
    bins, _ = photons.bins([30, 51, 62, 72, 83], response)
    scans = [
        parallel_geometry((np.arange(384) + k / 5) * np.pi / 384, 384, 0.075) for k in range(5)
    ]
    op = _operator(128, 10, scans, bins, Material.named("iodine"))
    truth = Ellipses(
        ["body", "bone", "iodine"],
        np.array([[0, 0, 9, 7], [-4, 1, 1.5, 2], [3, -2, 1.5, 1.5]]),
        np.array([[1, 0, 0], [0, 1.92, 0], [1, 0, 0.01]]),
    ).images(op.domain[0])

    def score(images: np.ndarray) -> Scores:
        errors = np.linalg.norm(images - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
        return {"worst_image": float(errors.max())}

    return Case("five bins", op, arrays(op(truth)), truth, score, {"regularization": 0})


def inserts() -> Iterator[Case]:
    """Small and faint inserts in a body like XCIST's, from closed-form line integrals."""
    phantom = Ellipses(
        ["body", "3 mm bone", "3 mm +10%", "10 mm +1%", "20 mm +1%"],
        np.array(
            [
                [0, 0, 14, 10.5],
                [-6.03, 3.04, 0.15, 0.15],
                [6.03, 3.04, 0.15, 0.15],
                [-5, -4, 0.5, 0.5],
                [5, -4, 1, 1],
            ]
        ),
        np.array([[1, 0], [0, 1.92], [1.1, 0], [1.01, 0], [1.01, 0]]),
    )
    views = [(np.arange(480) + shift) * np.pi / 240 for shift in (0, 0.5)]
    scans = [fan_geometry(each, 512, 0.125, 54, 95, 0.25, curved=True) for each in views]
    op = _operator(256, 16, scans, _tubes())
    space = op.domain[0]
    clean = arrays(op.spectral_map([phantom.line_integrals(ray) for ray in op.rays]))
    truth, noisy = phantom.images(space), with_photon_noise(clean, _PHOTONS)
    score = functools.partial(_contrasts, phantom, truth, space)
    yield Case("inserts, clean", op, clean, truth, score)
    yield Case("inserts, noisy", op, noisy, truth, score)
    yield Case("inserts, noisy, smoothing=0.3", op, noisy, truth, score, {"smoothing": 0.3})


def _contrasts(
    phantom: Ellipses, truth: np.ndarray, space: odl.DiscretizedSpace, images: np.ndarray
) -> Scores:
    """At 70 keV: the share of each insert's contrast that is left, and the noise around them."""
    found, true = (monoenergetic(each, materials(), 70) for each in (images, truth))
    background, (xs, ys) = phantom.regions(space)[0], space.meshgrid
    scores = {"noise_hu": float(found[background].std())}
    for name, (x, y, radius, _) in zip(phantom.names[1:], phantom.shapes[1:]):
        near = np.hypot(xs - x, ys - y) < radius + 1
        scores[name] = float(np.polyfit(true[near], found[near], 1)[0])
    return scores
