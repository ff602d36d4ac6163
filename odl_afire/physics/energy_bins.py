"""What the spectra of a counting detector's bins are made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Floats, non_negative
from .counting import CountingDetector
from .layers import lined_up
from .material import Material

#: The upper edge, in keV, of a bin that has none.
OPEN = 1e4
_TYPICAL_RAYS = 512
#: The largest -ln(I/I₀) of a typical ray, without beam hardening.
_DEEPEST = 10.0


@dataclass(frozen=True, eq=False)
class EnergyBins:
    """Some bins of a counting detector, and the photons that reach it in the open beam.

    Attributes
    ----------
    energies, photons
        As a `Spectrum`'s energies and weights.
    edges
        (bins, 2): each bin's lower and upper threshold in keV. Where the cells differ, it is
        (columns, bins, 2) or (columns, rows, bins, 2).
    """

    energies: Floats
    photons: Floats
    detector: CountingDetector
    edges: Floats

    @classmethod
    def of(
        cls, energies: Floats, photons: Floats, detector: CountingDetector, thresholds: ArrayLike
    ) -> EnergyBins:
        """Check the arguments of `Spectrum.bins`."""
        lower = np.atleast_1d(non_negative(thresholds, "thresholds"))
        if lower.ndim > 3 or (np.diff(lower) <= 0).any():
            raise ValueError(
                "thresholds must be rising energies in keV, along the last axis if each cell has "
                f"its own, got {str(lower.tolist()):.80}"
            )
        if any(a != b for a, b in zip(lower.shape[:-1], photons.shape[:-1])):
            raise ValueError(
                f"there are thresholds for {lower.shape[:-1]} cells, and spectra for "
                f"{photons.shape[:-1]}"
            )
        highest = energies[photons.reshape(-1, energies.size).any(axis=0)][-1]
        if detector.response is not None and detector.response.shape[1] + 0.5 < highest:
            raise ValueError(
                "expected a response of shape (recorded, incident) in steps of 1 keV, up to the "
                f"spectrum's {highest:g} keV, got shape {detector.response.shape}"
            )
        if lower.ndim == 1:
            lower = detector.between_steps(energies, lower)
        upper = np.concatenate([lower[..., 1:], np.full_like(lower[..., :1], OPEN)], axis=-1)
        return cls(energies, photons, detector, np.stack([lower, upper], axis=-1))

    @classmethod
    def joined(cls, parts: Sequence[EnergyBins]) -> EnergyBins | None:
        """All their bins, or None unless they are separate bins of one detector in one beam."""
        first = parts[0]
        for each in parts[1:]:
            same: list = [(each.energies, first.energies), (each.edges.shape, first.edges.shape)]
            same += zip(vars(each.detector).values(), vars(first.detector).values())
            if each.photons.shape != first.photons.shape or not (
                all(np.array_equal(*pair) for pair in same)
                and np.allclose(each.photons, first.photons, atol=1e-5)
            ):
                return None
        bins = replace(first, edges=np.concatenate([each.edges for each in parts], axis=-2))
        lower, upper = bins.mean_edges[np.argsort(bins.mean_edges[:, 0])].T
        return bins if np.all(upper[:-1] <= lower[1:] + 1e-6) else None

    def __len__(self) -> int:
        return self.edges.shape[-2]

    def take(self, index: int) -> EnergyBins:
        """One of the bins."""
        return replace(self, edges=self.edges[..., index : index + 1, :])

    @property
    def mean_edges(self) -> Floats:
        """(bins, 2), averaged over the cells."""
        return self.edges.reshape(-1, len(self), 2).mean(axis=0)

    def shifted(self, shifts: ArrayLike) -> EnergyBins:
        """The same with each bin's lower threshold moved, along with a bin that ends there."""
        lower = self.mean_edges[:, 0]
        is_same = abs(self.mean_edges[..., None] - lower) < 1e-6
        moves = np.tensordot(np.asarray(shifts, float), is_same, (-1, -1))
        return replace(self, edges=self.edges + moves)

    def counts(self, index: int) -> Floats:
        """One bin's counts from each energy, per photon of the open beam."""
        lower, upper = (self.edges[..., index, side] for side in (0, 1))
        chance = self.detector.above(self.energies, lower)
        if upper.min() < OPEN:
            chance = np.maximum(chance - self.detector.above(self.energies, upper), 0)
        return lined_up(self.photons, chance) * lined_up(chance, self.photons)

    def typical_rays(self, materials: Sequence[Material] = ()) -> Floats:
        """(rays, energies): the photons behind a fixed sample of objects, mostly thin ones.

        They are of water, aluminium and any other materials. Each spectrum is also bent a little
        at random, so that a relation that is fitted to them holds for whatever else is scanned.
        """
        rng, cells = np.random.default_rng(0), self.photons.reshape(-1, self.energies.size)
        kinds = [Material.named("water"), Material.named("Al"), *materials]
        tables = np.array([m(np.clip(self.energies, *m.energies[[0, -1]])) for m in kinds])
        tables /= (tables @ cells.mean(axis=0))[:, None]
        shares = rng.dirichlet([2.0, 0.5, *[0.15] * len(materials)], _TYPICAL_RAYS)
        depths = _DEEPEST * np.linspace(0, 1, _TYPICAL_RAYS)[:, None] ** 2 * shares
        waves = np.cos(np.outer(np.arange(1, 9), np.pi * self.energies / self.energies[-1]))
        bends = 0.01 * rng.standard_normal((_TYPICAL_RAYS, len(waves))) @ waves
        return cells[rng.integers(len(cells), size=_TYPICAL_RAYS)] * np.exp(bends - depths @ tables)
