import numpy as np
import pytest

from odl_afire.physics import Spectrum

ENERGIES = np.arange(10.5, 80)


def kramers(energies):
    return 1e4 * (80 / energies - 1) * np.exp(-((25 / energies) ** 3))


COUNTS = kramers(ENERGIES)
ROWS = np.column_stack([ENERGIES, COUNTS])
MEAN = ENERGIES @ COUNTS / COUNTS.sum()
LINES = np.where(ENERGIES == 59.5, 0.5 * COUNTS, 0)


@pytest.mark.parametrize(
    ("name", "mean"),
    {
        "mirt_spectra.80": 25.69,
        "mirt_spectra.140": 38.92,
        "siemens_ccpi_Mo28.spc": 14.36,
        "siemens_mcgpu_W30.spc": 19.30,
        "spekpy_dectsim_80kvp.spk": 21.14,
        "spekpy_dectsim_test.spk": 45.39,
        "tungsten_tar7.0_80_filt.dat": 46.97,
        "tungsten_tar7.0_140_filt.dat": 65.15,
        "xcist_kVp80_tar7_bin1.dat": 48.57,
    }.items(),
)
def test_files_of_spectrum_programs(shared, name, mean):
    spectrum = Spectrum.from_file(shared / "tables" / "spectra" / name)
    assert spectrum.mean_energy == pytest.approx(mean, abs=0.006)


SETTINGS = """**** INPUTS ****
kVp [kV] hvMIN [keV] Dhv [keV]
80 10 1
Nf P
0.68 0.33
Brem[uGy/mAs@1m] Char[uGy/mAs@1m]
3.45 0
Energy[keV]  N[keV cm^2 mAs]^-1 @ 1 meter"""

LAYOUTS = {
    "settings above": (SETTINGS, ROWS),
    "title of numbers": ("80 140 kVp", ROWS),
    "title like a heading": ("Spectrum, energy resolved", ROWS),
    "row count and step": ("70 1", ROWS),
    "row count and anode angle": ("70", ROWS, "7.0"),
    "title with another unit": ("Mean energy: 45 keV", ROWS * [1e3, 1]),
    "per keV beside MeV": ("Energy (MeV)  Photons / keV", ROWS * [1e-3, 1]),
    "end marker": ("", [*ROWS * [1e3, 1], (79.5e3, -1)]),
    "swapped and labelled": ("counts  energy_keV", ROWS[:, ::-1]),
    "row numbers": ("", np.column_stack([range(70), ROWS])),
    "bin edges": ("", np.column_stack([ENERGIES - 0.5, ENERGIES + 0.5, COUNTS])),
    "staircase": (
        "",
        np.column_stack([(ENERGIES[:, None] + [-0.5, 0.5]).ravel(), COUNTS.repeat(2)]),
    ),
    "lines beside the total": ("", np.column_stack([ROWS, LINES])),
    "parts and total": ("", np.column_stack([ENERGIES, COUNTS - LINES, LINES, COUNTS])),
    "uncertainty": ("E  N  error", np.column_stack([ROWS, COUNTS**0.5])),
    "in rows": ("", ROWS.T),
    "units in cells": ("\n".join(f"{e} keV\t{n}" for e, n in ROWS),),
    "footer": ("", ROWS, f"Total {COUNTS.sum()}\nExported 2024-03-01"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(write, layout):
    spectrum = Spectrum.from_file(write(*LAYOUTS[layout]))
    assert spectrum.energies == pytest.approx(ENERGIES)
    assert spectrum.weights == pytest.approx(COUNTS / COUNTS.sum())


def test_no_detector_unless_asked(write):
    seen = Spectrum.from_file(write("", ROWS), detector="integrating")
    assert seen.mean_energy == pytest.approx(ENERGIES**2 @ COUNTS / (ENERGIES @ COUNTS))


@pytest.mark.parametrize(
    ("header", "power"), [("", 0), ("", 1), ("E  N/keV", 0), ("E  N per bin", 1)]
)
def test_uneven_bins(write, header, power):
    edges = np.concatenate([np.arange(10, 40, 0.5), np.arange(40, 81, 2)])
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    path = write(header, np.column_stack([centres, kramers(centres) * widths**power]))
    assert Spectrum.from_file(path).mean_energy == pytest.approx(MEAN, abs=0.05)


GRADUAL = np.geomspace(10, 80, 200)
AMBIGUOUS = {
    "per": (("", np.column_stack([GRADUAL, kramers(GRADUAL)])), "keV"),
    "unit": (("Energy (keV)  N", ROWS * [1e3, 1]), "eV"),
    "column": (("", np.column_stack([ENERGIES, COUNTS[::-1], COUNTS])), 2),
    "energy_column": (("", ROWS[:, ::-1]), 1),
    "decimal": (
        ("\n".join(f"{e - 0.5:.0f}.500\t{n:,.0f}".replace(",", ".") for e, n in ROWS),),
        ",",
    ),
}


@pytest.mark.parametrize("argument", AMBIGUOUS)
def test_ambiguity_names_the_argument_that_settles_it(write, argument):
    content, value = AMBIGUOUS[argument]
    with pytest.raises(ValueError, match=rf"\b{argument}="):
        Spectrum.from_file(write(*content))
    settled = Spectrum.from_file(write(*content), **{argument: value})
    assert settled.mean_energy == pytest.approx(MEAN, abs=0.05)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (("",), "no rows"),
        (("", ROWS[:, 1:]), "no rows"),
        (("", [*ROWS, *ROWS]), "line 71 breaks the order"),
        (("70", ROWS[:40]), "cut short"),
        (("", ROWS - [0, 100]), "line 1 has a negative"),
        (("", ROWS * [1, 0]), "empty"),
        (("", ROWS[:9], "19.5 n/a\n20.5 7\n"), "line 10, '19.5 n/a'"),
        (("", ROWS[:9], "19.5\n"), "line 10"),
        (("9.5 #DIV/0!", ROWS), "line 1"),
        (("", ROWS[:9], "19.5 1 2\n20.5 1 2\n21.5 1 2\n"), "line 10"),
        (("10 keV 1\n20 keV 2\n0.03 MeV 2",), "mixes the units"),
    ],
)
def test_broken_files_are_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        Spectrum.from_file(write(*content))


@pytest.mark.parametrize(
    ("first", "energies", "weights"),
    [
        ("1 0", [40, 50, 80], [1, 2, 1]),
        ("2 0.03", [35, 45, 65], [10, 20, 30]),
        ("3 0", [40, 50, 80], [5, 40, 15]),
    ],
)
def test_gates_lines_histogram_and_curve(write, first, energies, weights):
    spectrum = Spectrum.from_file(write(first, [(0.04, 1), (0.05, 2), (0.08, 1)]))
    assert spectrum.energies == pytest.approx(energies)
    assert spectrum.weights == pytest.approx(np.divide(weights, sum(weights)))


@pytest.mark.parametrize(
    ("mode", "energies", "weights"),
    [(0, [25, 40, 55], [1, 2, 1]), (1, [25, 40, 55], [1, 4, 1]), (2, [30, 50, 60], [1, 2, 1])],
)
def test_egsnrc_lists_the_tops_of_its_bins(tmp_path, mode, energies, weights):
    (tmp_path / "a.spectrum").write_text(f"a tube\n3, 0.020, {mode}\n0.03,1\n0.05,2\n0.06,1\n")
    spectrum = Spectrum.from_file(tmp_path / "a.spectrum")
    np.testing.assert_allclose(spectrum.energies, energies)
    np.testing.assert_allclose(spectrum.weights, np.divide(weights, sum(weights)))
