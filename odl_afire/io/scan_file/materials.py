"""The materials that a scan file lists: the basis, and a phantom's contents."""

import warnings

from ...physics import Material
from .. import limits
from ..sections import Section

_TEXT_KEYS = "unit attenuation_unit column energy_column decimal encoding"


def read_materials(top: Section, key: str = "materials") -> tuple[Material, ...]:
    """Interpret a list of names and of tables."""
    top.get(key, list, f'a list such as {key} = ["water", "bone"]')
    entries = top.each(key)
    if not 0 < len(entries) <= limits.MATERIALS:
        raise top.error(key, f"expected 1 to {limits.MATERIALS}, got {len(entries)}")
    return tuple(_material(entry.table(key, "material", "name")) for entry in entries)


def read_contents(top: Section) -> tuple[Material, ...]:
    """Interpret `contents`, whose materials need their densities."""
    contents = read_materials(top, "contents") if "contents" in top else ()
    if unknown := [material.name for material in contents if not material.density]:
        raise top.error("contents", f"give the density of {' and '.join(unknown)}, in g/cm3")
    return contents


def _material(section: Section) -> Material:
    kind = section.one_of("file", "formula", "mixture", required=False)
    if kind != "file":
        section.forbid(_TEXT_KEYS, "only for a material read from a file")
    name = section.text("name", None)
    if not kind and name and name.lower() in ("compton", "photoelectric"):
        # All entries share the key's name, so another's density would hide that this one is idle.
        if section.number("density", None) is not None:
            warnings.warn(
                f"{section.name('density')} has no effect for {name}; leave it out", stacklevel=2
            )
        return Material.compton() if name.lower() == "compton" else Material.photoelectric()
    density = section.number("density", None, least=0)
    with section.blame():
        if kind == "file":
            options = section.text_options()
            return Material.from_file(section.path(), name=name, density=density, **options)
        if kind == "formula":
            return Material.from_formula(section.text("formula"), density, name=name)
        if kind == "mixture":
            parts = section.table("mixture", None)
            masses = {part: parts.number(part, least=0) for part in parts.values}
            return Material.mixture(masses, density, name=name)
        name = section.text("name")
        named = Material.named(name)
        return named if density is None else Material.mixture({named: 1}, density, name=name)
