"""Dual-kVp scans of ellipses from GE's XCIST simulator, whole and damaged."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import odl

from ...operators import MultispectralTransform
from ...physics import Material, Spectrum
from ...projector import fan_geometry, ray_transform
from ..ellipses import Ellipses
from .case import Case, Scores

SPACE = odl.uniform_discr([-16, -16], [16, 16], (256, 256))
_WATER_AND_BONE, _WATER_AND_IODINE = [0, 1], [0, 2]


class XcistScan:
    """One of the ``.npz`` files. Their lengths are in mm, and their columns run against ODL's."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as stored:
            self._stored = dict(stored)
        self.name = path.stem
        self.angles = self._stored["beta_rad"] + np.pi

    def data(self, kind: str) -> np.ndarray:
        """The ``"clean"`` or ``"noisy"`` sinograms."""
        return self._stored[f"sino_{kind}"][..., ::-1].astype(float)

    def phantom(self, basis: list[int]) -> Ellipses:
        """The truth, in some of water, bone and iodine."""
        stored = self._stored
        shapes, densities = stored["region_xyab_mm"] / 10, stored["region_density_g_cm3"]
        return Ellipses(stored["region_names"].tolist(), shapes, densities[:, basis])

    def operator(
        self, basis: list[int], views: np.ndarray, slip: float = 0
    ) -> MultispectralTransform:
        """The forward model of some views, with XCIST's own spectra and attenuation.

        ``slip`` misplaces the detector by so many columns.
        """
        stored, energies = self._stored, self._stored["energies_keV"]
        fan, distances = -stored["gamma_rad"][::-1], (stored["sid_mm"] / 10, stored["sdd_mm"] / 10)
        step = np.ptp(fan) / (len(fan) - 1)
        detector = len(fan), step * distances[1], *distances, fan.mean() / step + slip
        geometries = [fan_geometry(each[views], *detector, curved=True) for each in self.angles]
        tables = [(str(stored["materials"][d]), stored["mass_atten_cm2_g"][d]) for d in basis]
        return MultispectralTransform(
            [ray_transform(SPACE, geometry) for geometry in geometries],
            [Spectrum(energies, weights[::-1]) for weights in stored["spectra"]],
            [Material(name, energies, table) for name, table in tables],
        )

    def case(self, label: str, data: np.ndarray, views: np.ndarray | None = None) -> Case:
        """Water and bone, from all views or from those marked True."""
        views = np.ones(self.angles.shape[1], bool) if views is None else views
        op, phantom = self.operator(_WATER_AND_BONE, views), self.phantom(_WATER_AND_BONE)
        score = functools.partial(bias, phantom)
        return Case(f"{self.name}, {label}", op, list(data[:, views]), phantom.images(SPACE), score)


def bias(phantom: Ellipses, images: np.ndarray) -> Scores:
    """The worst error of a mean density, over the regions that are at least 2 cm wide."""
    regions = zip(phantom.regions(SPACE), phantom.shapes, phantom.densities)
    errors = [
        images[:, mask].mean(axis=1) - true for mask, shape, true in regions if min(shape[2:]) >= 1
    ]
    return {"bias": float(np.abs(errors).max())}


def cases(folder: Path) -> Iterator[Case]:
    """The whole scans, the iodine inserts, and the damaged scans."""
    for name in ("wb_flat", "wb_bowtie", "wb_flat_matched"):
        scan = XcistScan(folder / f"{name}.npz")
        yield from (scan.case(kind, scan.data(kind)) for kind in ("clean", "noisy"))
    yield from _iodine(XcistScan(folder / "wbi_bowtie_blur.npz"))
    yield from _damaged(XcistScan(folder / "wb_bowtie.npz"))


def _iodine(scan: XcistScan) -> Iterator[Case]:
    op = scan.operator(_WATER_AND_IODINE, np.ones(scan.angles.shape[1], bool))
    phantom = scan.phantom([0, 1, 2])
    inserts = [(m, d[2]) for m, d in zip(phantom.regions(SPACE), phantom.densities) if d[2]]

    def score(images: np.ndarray) -> Scores:
        worst = max(abs(images[1, mask].mean() - true) for mask, true in inserts)
        return {"iodine_mg_per_ml": float(1000 * worst)}

    # In this basis, bone is the mix of water and iodine that attenuates the scans most like it.
    everything = scan.operator([0, 1, 2], np.arange(2)).mixing([20, 0, 0]).matrix
    equivalents = np.linalg.solve(everything[:, _WATER_AND_IODINE], everything)
    truth = np.tensordot(equivalents, phantom.images(SPACE), 1)
    for kind in ("clean", "noisy"):
        yield Case(f"{scan.name}, {kind}", op, list(scan.data(kind)), truth, score)


def _damaged(scan: XcistScan) -> Iterator[Case]:
    clean, rng = scan.data("clean"), np.random.default_rng(0)
    views, columns = clean.shape[1:]
    dead = np.isin(np.arange(columns), [140, 256, 333])
    yield scan.case("three dead columns", np.where(dead, np.nan, clean))
    yield scan.case("0.2% infinite rays", np.where(rng.random(clean.shape) < 0.002, np.inf, clean))
    yield scan.case("a tenth of the views lost", clean, rng.permutation(views) >= views // 10)
    yield scan.case("cut to 235°", clean, np.arange(views) < views * 235 / 360)
