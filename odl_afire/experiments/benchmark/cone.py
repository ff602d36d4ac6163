"""Cone beams and helices: times beside RTK's on the same cores, and how they grow."""

import importlib.util
from typing import Any

import numba
import numpy as np
import odl

from ...operators import MultispectralTransform
from ...operators.elements import arrays
from ...physics import Spectrum
from ...projector import cone_geometry, ray_transform
from ...projector.backend import compiled_backend
from ...reconstruction.steps import reconstruct
from ..accuracy.case import with_photon_noise
from ..ellipsoids import Ellipsoid, line_integrals, voxel_images
from ..paper.problems import materials
from .stopwatch import fastest, in_new_process

#: Water and bone: a body longer than any scan, a spine, a cavity and two thin discs.
BODY = [
    Ellipsoid((1.0, 0.0), (0, 0, 0), (14, 10.5, np.inf)),
    Ellipsoid((-0.7, 1.1), (0, -6, 0), (1.8, 1.5, np.inf)),
    Ellipsoid((-0.8, 0.0), (-7, 1, -1.5), (3, 4, 2.5), 0.4),
    *(Ellipsoid((-0.5, 0.9), (5, 3, z), (3, 2.5, 0.3)) for z in (2.6, 3.8)),
]
_PHOTONS, _REPEATS, _TILT = 2e5, 4, np.radians(1)
_FEED, _SHORT_HELIX = 4.0, 3


def measure(quick: bool = False) -> dict[str, Any]:
    """Time the operators and `reconstruct` on a circular scan, and RTK if it is installed.

    ``quick`` takes an eighth of the voxels, views and cells each way, and leaves out the helices.
    """
    shrink = 8 if quick else 1
    op = circular_scan(shrink)
    images = voxel_images(BODY, op.domain[0]).astype(np.float32)
    data, (views, columns, rows) = noisy_data(op), op.range[0].shape
    grid = " × ".join(map(str, op.domain[0].shape))
    found: dict[str, Any] = {
        "problem": f"{grid} voxels, two scans of {views} × {columns} × {rows}",
        "upright": projector(op.rays[0], images),
        "tilted": projector(circular_scan(shrink, _TILT).rays[0], images),
    }
    small = circular_scan(8)
    _reconstruction_seconds(small, noisy_data(small))  # Compiles.
    found["reconstruct"] = _reconstruction_seconds(op, data)
    if importlib.util.find_spec("itk") and importlib.util.find_spec("itk.RTKPython"):
        from .cone_rtk import Rtk

        rtk = Rtk(op.rays[0], numba.get_num_threads())
        found["rtk"] = {
            "forward": fastest(lambda: [rtk.project(image) for image in images], 2),
            "adjoint": fastest(lambda: [rtk.back_project(each) for each in data], 2),
            "two_fdks": fastest(lambda: [rtk.fdk(each) for each in data], 2),
        }
    if not quick:
        found["helices"] = [in_new_process(helix, n * _SHORT_HELIX) for n in (1, 10)]
    return found


def circular_scan(shrink: int, tilt: float = 0.0) -> MultispectralTransform:
    """A flat panel with a cone of ±6°, which switches its voltage from view to view."""
    space = _space(160 // shrink, 64 // shrink, 6.4)
    views, cells = 300 // shrink, (192 // shrink, 128 // shrink)
    turns = [(np.arange(views) + shift) * 2 * np.pi / views for shift in (0, 0.5)]
    options: Any = {"row_pitch": 0.165 * shrink, "offset": 0.25, "tilt": tilt}
    return _operator(
        space, [cone_geometry(t, *cells, 0.3 * shrink, 60, 100, **options) for t in turns]
    )


def helix(turns: int) -> dict[str, float]:
    """Time `reconstruct` on a small helical scan of some turns, after a warm-up."""
    seconds = []
    for count in (_SHORT_HELIX, turns):
        half = count * _FEED / 2
        angles = [(np.arange(90 * count) + shift) * np.pi / 45 for shift in (0, 0.5)]
        geometries = [
            cone_geometry(
                a,
                64,
                8,
                1.0,
                54,
                95,
                curved=True,
                feed=_FEED,
                height=_FEED * a[0] / (2 * np.pi) - half,
            )
            for a in angles
        ]
        op = _operator(_space(48, 7 * count, half), geometries)
        seconds.append(_reconstruction_seconds(op, noisy_data(op)))
    return {"seconds": seconds[-1]}


def projector(ray: Any, images: np.ndarray) -> dict[str, float]:
    """The projection and the adjoint of both materials, in one pass each."""
    backend: Any = compiled_backend(ray)
    sinograms, smeared = np.empty((len(images), *ray.range.shape), images.dtype), images.copy()
    return {
        "forward": fastest(lambda: backend.project(list(images), list(sinograms)), _REPEATS),
        "adjoint": fastest(lambda: backend.back_project(list(sinograms), list(smeared)), _REPEATS),
    }


def noisy_data(op: MultispectralTransform) -> list[np.ndarray]:
    """The body's scans in closed form, with Poisson noise."""
    paths = [list(line_integrals(BODY, ray.geometry).astype(np.float32)) for ray in op.rays]
    noisy = with_photon_noise(arrays(op.spectral_map(paths)), _PHOTONS)
    return [each.astype(np.float32) for each in noisy]


def _reconstruction_seconds(op: MultispectralTransform, data: list[np.ndarray]) -> float:
    return fastest(lambda: reconstruct(op, data, photons=[_PHOTONS] * 2), 1)


def _space(pixels: int, slices: int, half_height: float) -> odl.DiscretizedSpace:
    corner = np.array([16, 16, half_height])
    return odl.uniform_discr(-corner, corner, (pixels, pixels, slices), dtype="float32")


def _operator(space: odl.DiscretizedSpace, geometries: list) -> MultispectralTransform:
    spectra = [Spectrum.tube(kvp, {"Al": 6.0}) for kvp in (80, 140)]
    return MultispectralTransform(
        [ray_transform(space, g) for g in geometries], spectra, materials()
    )
