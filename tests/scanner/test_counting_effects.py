"""The effects of a counting detector, against one that is simulated independently."""

import numpy as np
import pytest

import odl_afire as af
from odl_afire.scanner import ChargeSharing, PileUp, Thresholds
from tests.counters import THRESHOLDS, Counter, model, passed

WATER = np.linspace(0, 25, 40).reshape(2, 20)


def test_they_are_candidates_only_on_one_detector_s_bins():
    op = model(2, 20)
    plain = [af.Spectrum(each.energies, each.weights) for each in op.spectra]
    turned = af.ray_transform(op.domain[0], af.parallel_geometry([0.1, 3], 20, 1.25, 0.25))
    others = [
        af.MultispectralTransform(op.rays, plain, op.materials),
        af.MultispectralTransform([turned, *op.rays[1:]], op.spectra, op.materials),
    ]
    for kind in PileUp, Thresholds, ChargeSharing:
        assert kind.candidates(af.Measurements.of(op, op.range.one()))
        assert not any(kind.candidates(af.Measurements.of(o, o.range.one())) for o in others)


def test_shifted_thresholds_give_the_shifted_detector_s_spectra():
    spectra = Thresholds(2.0, scans=(1, 3)).model(model(2, 20)).spectra
    found = [each.transmission({"water": 10 * WATER}) for each in spectra]
    expected = Counter(THRESHOLDS + [0, 2, 0, 2]).light(passed(water=WATER))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_charge_sharing_adds_to_what_was_described():
    found = ChargeSharing(0.2, 0.1).model(model(2, 20, sharing=0.1)).spectra
    for one, other in zip(found, model(2, 20, sharing=0.3, escape=0.1).spectra):
        np.testing.assert_allclose(one.weights, other.weights, atol=1e-10)


def test_pile_up_follows_the_flat_field_and_keeps_zeros():
    flux = np.repeat([1, 0.3], 20)[:, None]
    light, counter = passed(water=np.tile(WATER, 2)), Counter(THRESHOLDS, load=0.2)
    flat = counter.counts(flux * np.ones_like(light[:1]))
    seen = counter.counts(flux * light) / flat
    seen[0, 1, -1] = 0
    measured = af.Measurements.of(model(2, 40), af.Transmission(seen), photons=list(flat[:, 0]))
    restored = PileUp(0.2).restore(measured)
    expected, away = -np.log(Counter(THRESHOLDS).light(light)), np.r_[:15, 25:39]
    np.testing.assert_allclose(np.array(restored.data)[..., away], expected[..., away], atol=3e-3)
    assert restored.transmission(0)[1, -1] == pytest.approx(0, abs=1e-6)
