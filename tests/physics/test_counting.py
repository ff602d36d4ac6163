"""The model of a counting detector, against closed forms and an independent response."""

import pickle

import numpy as np
import pytest
from scipy import io, optimize

import odl_afire as af
from odl_afire.physics.energy_bins import EnergyBins
from tests.counters import ENERGIES, THRESHOLDS, photons


def test_sharing_and_escape_conserve_the_energy():
    detector = af.CountingDetector(sharing=0.3, escape=0.2, fluorescence=1)
    levels = np.arange(0.025, 130, 0.05)
    deposited = 0.05 * detector.above(ENERGIES, levels).sum(axis=0)
    np.testing.assert_allclose(deposited, ENERGIES, atol=0.02)
    pulses = detector.above(np.array([20.0, 60]), -1)
    np.testing.assert_allclose(pulses, [1.3, 1.5])


def test_the_sensors_absorb_as_their_tables_say():
    # NIST at 100 keV: CdTe 1.67 cm²/g, and silicon 0.184, of which 0.025 is photoelectric.
    energy = np.array([100.0])
    cdte, czt, silicon = map(af.CountingDetector.typical, ("CdTe", "CZT", "Si"))
    assert cdte.absorbed(energy) == pytest.approx(1 - np.exp(-1.67 * 5.85 * 0.16), rel=0.01)
    assert czt.absorbed(energy) > cdte.absorbed(energy)
    whole = (1 - np.exp(-0.184 * 2.33 * 3)) * 0.025 / 0.184
    assert silicon.above(energy, 50) == pytest.approx(whole, rel=0.03)
    assert silicon.above(energy, 5) > 4 * whole


def test_the_model_can_take_the_shape_of_an_independent_response(shared):
    matrix = io.loadmat(shared / "tables/photon_counting/detectorResponse.mat")
    (matrix,) = (value for name, value in matrix.items() if name[0] != "_")
    energies, levels = np.arange(35.0, 121), np.arange(29.5, 100)
    theirs = af.CountingDetector(response=matrix).above(energies, levels)
    names = "fwhm", "fwhm_power", "escape", "escape_power", "sharing", "sharing_power"

    def misfit(values):
        ours = af.CountingDetector(fluorescence=0, **dict(zip(names, values)))
        ours = ours.above(energies, levels)
        # Their table is of one pulse for each photon, where shared charge makes two.
        return (ours * (theirs.sum() / ours.sum()) - theirs).ravel()

    start = [8, 0, 0.15, 0, 0.3, 0]
    fit = optimize.least_squares(misfit, start, bounds=([1, -2, 0, -2, 0, -2], [20, 2, 1, 2, 1, 2]))
    assert np.sqrt(np.mean(fit.fun**2)) < 0.01 < 0.1 * abs(misfit([8, 0, 0, 0, 0, 0])).max()


@pytest.mark.parametrize("detector", [{}, {"fwhm": 5}, {"response": np.eye(130)}])
def test_thresholds_move_smoothly_on_any_detector(detector):
    spectra, shares = photons().bins([30, 80], af.CountingDetector(**detector))
    bins = EnergyBins.joined([each.origin for each in spectra])
    gained = [bins.shifted([0, shift]).counts(0).sum() - shares[0] for shift in (0.1, 0.2)]
    expected = np.array([0.1, 0.2]) * photons().weights[ENERGIES == 80]
    np.testing.assert_allclose(gained, expected, rtol=0.05)


def test_each_cell_may_have_its_own_thresholds():
    own = THRESHOLDS + np.random.default_rng(0).normal(0, 1, (3, 2, 4))
    detector = af.CountingDetector.typical("CZT")
    spectra, shares = photons().bins(own, detector)
    one, share = photons().bins(own[2, 1], detector)
    np.testing.assert_allclose(spectra[1].weights[2, 1], one[1].weights, atol=1e-12)
    np.testing.assert_allclose(shares[:, 2, 1], share)


def test_a_bin_remembers_its_origin_through_filters_and_pickling():
    bowtie = {"Al": [10, 0, 5, 20]}
    spectrum = photons().bins(THRESHOLDS, fwhm=8)[0][1].filtered(bowtie)
    spectrum = spectrum.detected("counting", {"CdTe": 1}).rearranged(lambda array: array[::-1])
    again = af.Spectrum.of_bin(pickle.loads(pickle.dumps(spectrum)).origin, 0)
    np.testing.assert_allclose(again.weights, spectrum.weights, atol=1e-12)


def test_bins_of_different_beams_or_that_overlap_are_not_one_detector():
    low, high = photons().bins([25, 60])[0]
    assert len(EnergyBins.joined([high.origin, low.origin])) == 2
    assert EnergyBins.joined([low.origin, high.filtered({"Cu": 0.1}).origin]) is None
    assert EnergyBins.joined([low.origin, photons().bins([40])[0][0].origin]) is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensor": "Ge"}, "CdTe, CZT, Si"),
        ({"sharing": 30}, "share from 0 to 1"),
        ({"thickness": 0}, "thickness in mm"),
        ({"response": np.eye(9), "escape": 0.1}, "includes escape"),
    ],
)
def test_impossible_detectors_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        af.CountingDetector(**settings)
