"""The matrix φ."""

import numpy as np
import odl
import pytest

import odl_afire as af
from tests.problems import (
    BONE,
    HIGH,
    LOW,
    WATER,
    adjoint_mismatch,
    dual_energy,
    error,
    parallel_rays,
    random_element,
)


def paper_phi(spectrum, point):
    b = np.array([WATER(spectrum.energies), BONE(spectrum.energies)])
    hardened = spectrum.weights * np.exp(-np.asarray(point) @ b)
    return hardened @ b.T / hardened.sum(axis=-1, keepdims=True)


@pytest.fixture(scope="module")
def op():
    return dual_energy(parallel_rays(8))[0]


def test_phi_at_zero_is_the_mean_attenuation(op):
    wanted = [[s.weights @ m(s.energies) for m in (WATER, BONE)] for s in (LOW, HIGH)]
    np.testing.assert_allclose(op.mixing().matrix, wanted, rtol=1e-14)


@pytest.mark.parametrize("point", [[[0.3, 0.9], [20, 2]], [[-3, 0], [0, -1]], [10, 1]])
def test_phi_at_a_special_point_is_the_papers(op, point):
    wanted = [paper_phi(s, c) for s, c in zip((LOW, HIGH), np.broadcast_to(point, (2, 2)))]
    np.testing.assert_allclose(op.mixing(point).matrix, wanted, rtol=1e-13)


def test_phi_behind_a_huge_special_point_is_that_of_the_hardest_photons(op):
    wanted = [[m(s.energies[-1]) for m in (WATER, BONE)] for s in (LOW, HIGH)]
    np.testing.assert_allclose(op.mixing([1e6, 1e6]).matrix, wanted)


def test_phi_behind_a_bowtie_is_the_mean_over_the_columns(op):
    bowtie = LOW.filtered({"Al": np.linspace(0, 20, 24)})
    filtered = af.MultispectralTransform(op.rays, [bowtie, HIGH], op.materials)
    wanted = paper_phi(bowtie, [5, 1]).mean(axis=0)
    np.testing.assert_allclose(filtered.mixing([5, 1]).matrix[0], wanted, rtol=1e-13)


def test_the_derivative_at_zero_is_the_projections_after_phi(op):
    direction = random_element(op.domain)
    factored = odl.DiagonalOperator(*op.rays) @ op.mixing()
    assert error(op.derivative(op.domain.zero())(direction), factored(direction)) < 1e-14


@pytest.mark.parametrize("matrix", [[[2, 1], [1, 3]], [[2, 1], [1, 3], [0.5, -1]]])
def test_mixing_has_an_adjoint_and_a_left_inverse(matrix):
    mixing = af.MaterialMixing(matrix, odl.uniform_discr([0, 0], [1, 3], (3, 4)))
    images = random_element(mixing.domain)
    assert adjoint_mismatch(mixing) < 1e-10
    assert error(mixing.inverse(mixing(images)), images) < 1e-14


def test_mixing_may_overwrite_its_input(op):
    images = random_element(op.domain)
    wanted = op.mixing()(images)
    op.mixing()(images, out=images)
    assert images == wanted


@pytest.mark.parametrize("point", [[1, 2, 3], [[1], [2]], [np.nan, 0], 1.0])
def test_a_wrong_special_point_is_refused(op, point):
    with pytest.raises(ValueError, match=r"finite special point of shape \(2, 2\)"):
        op.mixing(point)


@pytest.mark.parametrize("matrix", [[1, 2], [[1, np.inf]]])
def test_a_wrong_matrix_is_refused(matrix):
    with pytest.raises(ValueError, match="finite matrix"):
        af.MaterialMixing(matrix, odl.rn(2))
