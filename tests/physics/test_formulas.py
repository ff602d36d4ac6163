import pytest

from odl_afire.physics import Material
from odl_afire.physics.formulas import count_atoms

DIHYDRATE = {"Ca": 1, "Cl": 2, "H": 4, "O": 2}


@pytest.mark.parametrize(
    ("formulas", "atoms"),
    [
        ("CaCl2.2H2O|CaCl2·2H2O|CaCl2 * 2 H2O|CaCl₂•2H₂O|CaCl2 2H2O|CaCl2.2(H2O)", DIHYDRATE),
        ("CaCl2 . 2 H2O|CaCl2(H2O)2|Ca[Cl]2[H2O]2", DIHYDRATE),
        ("CaSO4.0.5H2O|CaSO4·½H2O|CaSO4*1/2H2O", {"Ca": 1, "S": 1, "O": 4.5, "H": 1}),
        ("CaC2O4.H2O", {"Ca": 1, "C": 2, "O": 5, "H": 2}),
        ("NaCl.2H2O", {"Na": 1, "Cl": 1, "H": 4, "O": 2}),
        ("Na2CO3.10H2O", {"Na": 2, "C": 1, "O": 13, "H": 20}),
        ("3CaO.Al2O3|3CaO·Al2O3", {"Ca": 3, "Al": 2, "O": 6}),
        ("Cd0.9Zn0.1Te|Cd0,9Zn0,1Te|Cd.9Zn.1Te", {"Cd": 0.9, "Zn": 0.1, "Te": 1}),
        ("Lu1.8Y0.2SiO5", {"Lu": 1.8, "Y": 0.2, "Si": 1, "O": 5}),
        ("C5H8.2O2", {"C": 5, "H": 8.2, "O": 2}),
        ("C10H20|C 10 H 20", {"C": 10, "H": 20}),
        ("C60", {"C": 60}),
    ],
)
def test_formulas_as_chemists_write_them(formulas, atoms):
    for formula in formulas.split("|"):
        assert count_atoms(formula) == pytest.approx(atoms), formula


def test_a_hydrate_attenuates_as_its_salt_and_water():
    assert Material.from_formula("CaCl2.2H2O")(60) == pytest.approx(0.4418, 1e-3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Al2O3.2SiO2", "ambiguous"),
        ("Al2O3 2SiO2", "space between numbers"),
        *((typo, "digit 0") for typo in ("H20", "Si02", "Al203", "CaCl2.2H20", "CaCl2·2H20")),
        ("CaCl2·", "not a chemical formula"),
    ],
)
def test_what_reads_two_ways_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        Material.from_formula(formula)


def test_a_formula_in_place_of_a_name_is_told_how_to_be_written():
    with pytest.raises(ValueError, match=r'\{ formula = "H2O" \} in a scan file'):
        Material.named("H2O")
