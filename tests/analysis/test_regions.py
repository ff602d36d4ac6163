"""Faint lesions keep their values, and `measure` says how well they are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import odl_afire as af
from odl_afire.baselines import intrpl
from odl_afire.imaging import iodine_map, monoenergetic
from tests.simulated import SPECTRA, WATER, simulate, switching

SITES = [(x, y) for x in np.arange(-6, 7, 3.0) for y in np.arange(-4.5, 5, 3.0)]
MATERIALS = WATER, af.Material.named("iodine")
#: Each site has, by turns, 10 HU more or 0.5 mg/ml of iodine, which is near the noise.
BODY = (
    [(0, 0, 9.4, 8.4, 1), *((x, y, 0.9, 0.9, 0.01) for x, y in SITES[::2])],
    [(x, y, 0.9, 0.9, 0.0005) for x, y in SITES[1::2]],
)


@pytest.fixture(scope="module")
def lesions():
    op, data, truth = simulate(switching(), 1e5, SPECTRA, MATERIALS, BODY, n=80)
    xs, ys = op.domain[0].meshgrid
    regions = [np.hypot(xs - x, ys - y) < 0.65 for x, y in SITES]
    return op, data, truth, regions, af.reconstruct(op, data)


def test_faint_lesions_keep_their_contrast_with_little_noise(lesions):
    op, data, truth, regions, result = lesions
    two_step = op.domain.zero()
    intrpl(op, two_step, data, window="hann")
    body = ndimage.binary_erosion((truth[0] == 1) & (truth[1] == 0), iterations=2)
    for first, function, args, contrast in ((0, monoenergetic, [70], 10), (1, iodine_map, [], 0.5)):
        ours, theirs = (function(x, MATERIALS, *args) for x in (result.images, two_step))
        kept = np.mean([ours[each].mean() for each in regions[first::2]]) - ours[body].mean()
        assert 0.8 < kept / contrast < 1.2
        assert ours[body].std() < 0.5 * theirs[body].std()


def test_the_errors_are_as_large_as_the_standard_errors_say(lesions):
    op, data, truth, regions, result = lesions
    found = af.measure(op, data, result, regions)
    true = np.array([truth[:, each].mean(axis=1) for each in regions])
    assert 0.7 < np.sqrt(np.mean(((found.mean - true) / found.standard_error) ** 2)) < 1.4

    hu, error = found.derived(monoenergetic, 70)
    assert 0.7 < np.sqrt(np.mean(((hu - monoenergetic(true.T, MATERIALS, 70)) / error) ** 2)) < 1.4
    # The materials' errors cancel in a monoenergetic image.
    assert np.all(error < 0.6 * 1000 * found.standard_error[:, 0])
    assert "not known of the scanner" in repr(found)


def test_a_result_from_a_file_gives_the_same(lesions):
    op, data, _, regions, result = lesions
    first, second = (
        af.measure(op, data, r, regions[:2]) for r in (result, replace(result, origin=None))
    )
    np.testing.assert_allclose(first.mean, second.mean, atol=1e-5)
    calibrated = replace(result, origin=None, corrections={"calibration": "..."})
    with pytest.raises(ValueError, match="calibration="):
        af.measure(op, data, calibrated, regions)


@pytest.mark.parametrize("regions", [[], [np.ones((3, 3), bool)], [np.zeros((80, 80), bool)]])
def test_bad_regions(lesions, regions):
    op, data, _, _, result = lesions
    with pytest.raises(ValueError, match="region"):
        af.measure(op, data, result, regions)
