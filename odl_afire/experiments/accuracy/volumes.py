"""Noisy circular, helical and dual-source scans of ellipsoids, from GE's XCIST simulator."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import odl

from ...operators import MultispectralTransform
from ...physics import Material, Spectrum
from ...projector import cone_geometry, ray_transform
from ..ellipsoids import Ellipsoid, voxel_images
from .case import Scores, reconstructed, two_step_images

_SCANS = {"cone": "circular", "helical": "helical", "dual_source": "dual source"}


class XcistVolume:
    """One of the ``.npz`` files. Their lengths are in mm, and their columns run against ODL's."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as stored:
            self._stored = dict(stored)
        half = self._stored["grid_half_mm"] / 10
        self.space = odl.uniform_discr(-half, half, self._stored["grid_shape"], dtype="float32")
        self._fans = [-self._stored[f"gamma_rad_{q}"][::-1] for q in (0, 1)]

    def noisy_data(self) -> list[np.ndarray]:
        """The two scans, with the draw of Poisson noise that the file's seed fixes."""
        stored, data = self._stored, []
        rng = np.random.RandomState(int(stored["noise_seed"]))
        for q in 0, 1:
            # The file holds the differences between neighbouring rows, modulo 2¹⁶.
            levels = stored[f"sino_steps_{q}"][:, ::-1].cumsum(-1, dtype=np.uint16)
            clean = levels * np.float32(stored[f"sino_scale_{q}"])
            air = stored[f"air_photons_{q}"][::-1]
            counts = rng.poisson(air * np.exp(-clean.astype(float)))
            data.append(np.log(air / counts.clip(1)).astype(np.float32))
        return data

    def operator(self) -> MultispectralTransform:
        """The forward model for water and bone, with XCIST's own spectra and attenuation."""
        stored, energies = self._stored, self._stored["energies_keV"]
        tables = zip(("water", "bone"), stored["mass_atten_cm2_g"])
        return MultispectralTransform(
            [ray_transform(self.space, self._geometry(q)) for q in (0, 1)],
            [Spectrum(energies, stored[f"spectra_{q}"][::-1]) for q in (0, 1)],
            [Material(name, energies, table) for name, table in tables],
        )

    def score(self, images: np.ndarray) -> Scores:
        """The error and the bias where the scan is complete, away from the iodine inserts."""
        densities, shapes = self._stored["region_density_g_cm3"], self._stored["region_xyzabc_mm"]
        centres, radii = shapes[:, :3] / 10, shapes[:, 3:] / 10
        radii[0, 2] = np.inf  # The body is a cylinder.
        added = np.vstack([densities[:1], densities[1:] - densities[0]])[:, :2]
        truth = voxel_images(list(map(Ellipsoid, added, centres, radii)), self.space)

        def inside(k: int, scale: float = 1, margin: float = 0) -> Any:
            axes = zip(self.space.meshgrid, centres[k], scale * radii[k] + margin)
            return sum(((t - centre) / radius) ** 2 for t, centre, radius in axes) < 1

        scored, inserts = self._complete(), range(1, len(shapes))
        for k in np.flatnonzero(densities[:, 2]).tolist():
            scored &= ~inside(k, margin=0.4)
        near = np.any([inside(k, margin=0.8) for k in inserts], axis=0)
        regions = {0: inside(0, 0.9) & ~near & scored}
        regions |= {k: inside(k, 0.6) for k in inserts if radii[k].min() >= 1}
        biases = [
            images[:, region].mean(axis=1, dtype=float) - densities[k, :2]
            for k, region in regions.items()
            if region.any() and scored[region].all()
        ]
        error = np.linalg.norm((images - truth)[:, scored]) / np.linalg.norm(truth[:, scored])
        return {"error": float(error), "bias": float(np.abs(biases).max())}

    def _complete(self) -> np.ndarray:
        """The voxels at fully sampled heights, and within the field of a narrower detector."""
        x, y, z = self.space.meshgrid
        (low, high), half = self._stored["sampled_z_mm"] / 10, self.space.cell_sides[2] / 2
        radius = np.inf
        if len(self._fans[0]) != len(self._fans[1]):
            narrowest = np.abs([fan[[0, -1]] for fan in self._fans]).min()
            radius = self._stored["sid_mm"] / 10 * np.sin(narrowest)
        return (z - half >= low) & (z + half <= high) & (np.hypot(x, y) <= radius)

    def _geometry(self, q: int) -> Any:
        stored, is_flat = self._stored, bool(self._stored["flat"])
        near, far, feed = (float(stored[key]) / 10 for key in ("sid_mm", "sdd_mm", "feed_mm"))
        columns = far * (np.tan(self._fans[q]) if is_flat else self._fans[q])
        rows = stored["row_mm"] / 10
        pitch, row_pitch = np.diff(columns).mean(), np.diff(rows).mean()
        return cone_geometry(
            stored["beta_rad"][q] + np.pi,
            len(columns),
            len(rows),
            pitch,
            near,
            far,
            row_pitch=row_pitch,
            offset=columns.mean() / pitch,
            row_offset=rows.mean() / row_pitch,
            curved=not is_flat,
            feed=feed,
            height=stored["source_z_mm"][q, 0] / 10,
        )


def scores(folder: Path) -> Iterator[tuple[str, dict[str, dict[str, Any]]]]:
    """For each scan, the scores of `reconstruct` and of the two-step method with Hann's window."""
    for file, name in _SCANS.items():
        scan = XcistVolume(folder / f"{file}.npz")
        op, data = scan.operator(), scan.noisy_data()
        result, notes = reconstructed(op, data)
        ours, theirs = scan.score(result.images.asarray()), scan.score(two_step_images(op, data))
        yield f"volume, {name}", {"reconstruct": ours | notes, "two-step": theirs}
