"""The paper's inverse and the per-ray one, on their own."""

import numpy as np
import odl
import pytest

import odl_afire as af
from tests.problems import (
    BONE,
    HIGH,
    LOW,
    MIDDLE,
    WATER,
    body,
    dual_energy,
    error,
    flat,
    parallel_rays,
    random_element,
)


@pytest.fixture(scope="module")
def problem():
    return dual_energy()


def test_the_papers_inverse_unmixes_each_scans_fbp(problem):
    op, _, data = problem
    point = [[3, 1], [2, 0.5]]
    images = [af.fbp(ray)(sinogram).data.ravel() for ray, sinogram in zip(op.rays, data)]
    wanted = np.linalg.solve(op.mixing(point).matrix, images).ravel()
    inverse = af.afire_inverse(op, special_point=point)
    assert inverse.is_linear
    np.testing.assert_allclose(flat(inverse(data)), wanted, atol=1e-12)


def test_at_zero_the_per_ray_inverse_is_the_papers(problem):
    op, _, data = problem
    assert error(af.RayJacobianInverse(op)(data), af.afire_inverse(op)(data)) < 1e-5


@pytest.mark.parametrize("spectra", [[LOW, HIGH], [LOW, MIDDLE, HIGH]])
def test_it_inverts_the_derivative_of_a_pointwise_problem(spectra):
    identity = odl.IdentityOperator(odl.rn((5, 6)))
    op = af.MultispectralTransform([identity] * len(spectra), spectra, [WATER, BONE])
    point, change = random_element(op.domain, 1, 0, 15), random_element(op.domain, 2)
    data = op.derivative(point)(change)
    inverse = af.RayJacobianInverse(op, point, inner=lambda ray: ray)
    assert error(inverse(data), change) < 0.05
    assert error(af.afire_inverse(op, lambda ray: ray)(data), change) > 0.3


def test_it_inverts_the_derivative_on_mismatched_rays(problem):
    op, truth, _ = problem
    data = op.derivative(truth)(truth)
    per_ray, frozen = af.RayJacobianInverse(op, truth), af.afire_inverse(op)
    densities = [inverse(data)[0].data[10:14, 7:10].mean() for inverse in (per_ray, frozen)]
    assert abs(densities[0] - 1) < 0.02 < 0.04 < abs(densities[1] - 1)


def test_fbp_in_one_pass_is_fbp_image_by_image(problem):
    op, truth, data = problem
    one_by_one = af.RayJacobianInverse(op, truth, [1.0 * af.fbp(ray) for ray in op.rays])
    assert error(af.RayJacobianInverse(op, truth)(data), one_by_one(data)) < 1e-12


def test_moving_is_building_anew(problem):
    op, truth, data = problem
    inverse = af.RayJacobianInverse(op)
    inverse.move_to(op.projection(truth))
    assert inverse(data) == af.RayJacobianInverse(op, truth)(data)


def test_a_scan_with_few_photons_has_little_say():
    ray = parallel_rays(8)[0]
    op = af.MultispectralTransform([ray] * 3, [LOW, MIDDLE, HIGH], [WATER, BONE])
    noise = op.range.zero()
    noise[1] = random_element(ray.range)
    even, starved = (af.RayJacobianInverse(op, photons=[1e5, n, 1e5]) for n in (1e5, 1e3))
    assert starved(noise).norm() < even(noise).norm() / 10


@pytest.mark.parametrize("spectra", [[LOW, HIGH], [LOW, MIDDLE, HIGH]])
def test_newton_steps_with_it_need_fewer_iterations(spectra):
    op = af.MultispectralTransform(parallel_rays(scans=len(spectra)), spectra, [WATER, BONE])
    truth, x, published = body(op), op.domain.zero(), op.domain.zero()
    for _ in range(8):
        af.simplified_newton(op, x, op(truth), af.RayJacobianInverse(op, x), 1)
    af.afire(op, published, op(truth), 8)
    assert error(x, truth) < error(published, truth) / 10


def test_it_stays_finite_behind_metal(problem):
    op, truth, data = problem
    assert np.isfinite(flat(af.RayJacobianInverse(op, 1e4 * truth)(data))).all()


@pytest.mark.parametrize("make", [af.afire_inverse, af.RayJacobianInverse])
@pytest.mark.parametrize(
    ("spectra", "materials", "message"),
    [
        ([LOW], [WATER, BONE], "1 spectra cannot separate 2 materials"),
        ([LOW, LOW], [WATER, BONE], "cannot tell the materials apart"),
        ([LOW, HIGH], [WATER, WATER], "cannot tell the materials apart"),
    ],
)
def test_inseparable_materials_are_refused(make, spectra, materials, message):
    op = af.MultispectralTransform(parallel_rays(8, len(spectra)), spectra, materials)
    with pytest.raises(ValueError, match=message):
        make(op)
