"""Matter that no mix of the basis materials attenuates like."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...operators import MultispectralTransform
from ...operators.transform import flattest_first
from ...physics import Material
from ...sinogram.measurements import Measurements
from ..effect import Effect, parameter

#: Light and heavy elements, with absorption edges below, low in and high in the usual spectra.
_USUAL = "bone", "iron", "iodine", "gadolinium", "tungsten"
#: A material is as good as in the basis if a mix attenuates like it to this share.
_SPANNED = 1e-3


@dataclass(frozen=True)
class MissingMaterial(Effect):
    """A ``share`` of what the heaviest basis material shows is really another ``material``."""

    share: float = parameter("of the heaviest image", 0.02, 0, 1.5)
    material: str = field(default="bone", kw_only=True)

    cause = "missing_material"
    remedy = "choose a basis that holds the object's materials"
    is_mendable = False

    @classmethod
    def candidates(cls, measured: Measurements) -> Sequence[Effect]:
        found = [cls(material=name) for name in _USUAL]
        return [each for each in found if each._departure(measured.op) is not None]

    def model(self, op: MultispectralTransform) -> MultispectralTransform:
        if (found := self._departure(op)) is None:
            return op
        (energies, departure), heaviest = found, flattest_first(op)[-1]
        materials, old = list(op.materials), op.materials[heaviest]
        table = np.maximum(old(energies) + self.share * departure, 0.05 * old(energies))
        materials[heaviest] = Material(old.name, energies, table, density=old.density)
        return MultispectralTransform(op.rays, op.spectra, materials)

    def describe(self, measured: Measurements) -> str:
        return (
            "the object holds a material that the basis cannot stand in for, which hardens the "
            f"beam more like {self.material} does"
        )

    def _departure(self, op: MultispectralTransform) -> tuple[np.ndarray, np.ndarray] | None:
        """What the basis misses of the material, for as much as reads 1 in the heaviest image."""
        used = [each.by_cell.mean(axis=0) for each in op.spectra]
        energies = np.concatenate([s.energies[w > 0] for s, w in zip(op.spectra, used)])
        energies, places = np.unique(energies, return_inverse=True)
        weights = np.bincount(places, np.concatenate([w[w > 0] for w in used]))
        other = Material.named(self.material)
        if len(energies) <= len(op.materials):
            return None
        own = other(np.clip(energies, *other.energies[[0, -1]]))
        basis, roots = np.column_stack([m(energies) for m in op.materials]), weights**0.5 / own
        amounts = np.linalg.lstsq(basis * roots[:, None], own * roots)[0]
        missed, amount = own - basis @ amounts, amounts[flattest_first(op)[-1]]
        if np.linalg.norm(missed * roots) < _SPANNED or amount <= 0:
            return None
        return energies, missed / amount
