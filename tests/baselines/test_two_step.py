import itertools

import numpy as np
import pytest

import odl_afire as af
from odl_afire.baselines import two_step
from odl_afire.baselines.raywise import decompose
from odl_afire.experiments.phantoms import forbild
from tests.problems import reference_data


def test_ten_newton_iterations_reach_the_rounding_error(make_operator, parallel):
    op = make_operator(parallel(0))
    truth = np.random.default_rng(0).uniform([[0], [0]], [[35], [8]], (2, 2000))
    data = np.array([reference_data(truth, spectrum, op.materials) for spectrum in op.spectra])
    found = np.zeros_like(truth)
    residuals = list(itertools.islice(decompose(op.spectral_map.sums, data, found), 10))
    assert residuals[-1] < 1e-15 < 1e-3 < residuals[1]
    assert np.linalg.norm(found - truth) < 1e-14 * np.linalg.norm(truth)


def test_rays_without_a_solution_stay_finite_and_never_get_worse(make_operator, parallel):
    """These two spectra's data never differ by more than ln(7/3)."""
    spectra = [af.Spectrum([40, 100], weights) for weights in ([7, 3], [3, 7])]
    op = make_operator(parallel(0), spectra=spectra)
    data = np.array(list(itertools.product([-3, -0.1, 0, 0.1, 3, 20], repeat=2))).T.copy()
    found = np.zeros_like(data)
    residuals = list(itertools.islice(decompose(op.spectral_map.sums, data, found), 30))
    assert np.isfinite(found).all()
    assert residuals[-1] > 1e-3 and residuals == sorted(residuals, reverse=True)


@pytest.mark.parametrize("kvps", [(80, 140), (80, 110, 140)])
def test_the_images_are_the_fbp_of_the_true_sinograms(kvps, make_operator):
    fan = af.fan_geometry(np.arange(60) * np.pi / 30, 48, 0.6, 30, 60, curved=True)
    bowtie = {"Al": 8 * np.linspace(-1, 1, 48) ** 2}
    spectra = [af.Spectrum.tube(kvp).filtered(bowtie) for kvp in kvps]
    op = make_operator([fan] * len(kvps), spectra=spectra)
    truth, x = op.domain.element(list(forbild(16))), op.domain.zero()
    two_step(op, x, op(truth), 10, window="hann")
    expected = [af.fbp(op.rays[0], "hann")(op.rays[0](image)).data for image in truth]
    np.testing.assert_allclose(x.asarray(), expected, atol=1e-7)


def test_other_rays_are_refused(make_operator, parallel):
    first = parallel()[0]
    shifted = af.parallel_geometry(first.angles, 48, 14.1 / 48, offset=0.25)
    fan = af.fan_geometry(first.angles, 48, 0.6, 30, 60)
    for second in (parallel(0.01)[1], parallel(views=47)[0], shifted, fan):
        op = make_operator([first, second])
        with pytest.raises(ValueError, match="needs matched rays.*intrpl"):
            two_step(op, op.domain.zero(), op.range.zero(), 10)
