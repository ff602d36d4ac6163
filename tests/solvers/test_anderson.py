"""Anderson mixing on its own, and on AFIRE."""

import numpy as np
import odl
import pytest
from scipy.sparse.linalg import gmres

import odl_afire as af
from tests.problems import afire_from_zero, dual_energy, error, flat, unflat

RNG = np.random.default_rng(0)
MATRIX, RHS = np.eye(6) + 0.2 * RNG.standard_normal((6, 6)), RNG.standard_normal(6)


def iterate(anderson, niter, space=None, matrix=MATRIX):
    x = (odl.rn(6) if space is None else space).zero()
    for _ in range(niter):
        anderson(x, unflat(x.space, RHS - matrix @ flat(x)))
    return flat(x)


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_on_a_linear_problem_it_is_gmres_and_one_plain_step(steps):
    x, _ = gmres(MATRIX, RHS, rtol=0, restart=steps, maxiter=1)
    np.testing.assert_allclose(iterate(af.Anderson(6), steps + 1), x + RHS - MATRIX @ x, atol=1e-7)


def test_a_short_memory_still_beats_the_plain_iteration():
    solution = np.linalg.solve(MATRIX, RHS)
    mixed, plain = iterate(af.Anderson(2), 14), iterate(lambda x, step: x.assign(x + step), 14)
    assert np.linalg.norm(mixed - solution) < np.linalg.norm(plain - solution) / 10


def test_it_rescues_an_iteration_that_diverges():
    matrix = np.diag([0.5, 1, 1.5, 2, 2.4, 2.6])
    np.testing.assert_allclose(matrix @ iterate(af.Anderson(6), 15, matrix=matrix), RHS, atol=1e-8)


def test_nested_product_spaces_are_one_vector():
    nested = odl.ProductSpace(odl.rn((2, 1)) ** 2, odl.rn(2))
    assert iterate(af.Anderson(), 4, nested).tolist() == iterate(af.Anderson(), 4).tolist()


def test_after_a_reset_it_starts_afresh():
    anderson = af.Anderson()
    first = iterate(anderson, 4)
    anderson.reset()
    assert iterate(anderson, 4).tolist() == first.tolist()


@pytest.mark.parametrize("bad_step", [100.0, np.nan])
def test_a_mixed_iterate_with_a_bad_step_gives_way_to_the_plain_one(bad_step):
    x, anderson = odl.rn(1).zero(), af.Anderson()
    for step in (1.0, 0.5):
        anderson(x, x.space.element([step]))
    assert x[0] == pytest.approx(2)
    anderson(x, x.space.element([bad_step]))
    assert x[0] == 1.5


@pytest.mark.filterwarnings("error")
def test_it_stays_at_the_solution():
    np.testing.assert_allclose(MATRIX @ iterate(af.Anderson(), 200), RHS, atol=1e-14)
    assert iterate(af.Anderson(), 5, matrix=np.eye(6)).tolist() == RHS.tolist()


def test_it_speeds_afire_up():
    op, truth, data = dual_energy()
    mixed, plain = op.domain.zero(), afire_from_zero(op, data, 12)
    af.simplified_newton(op, mixed, data, af.afire_inverse(op), 12, accelerator=af.Anderson())
    assert error(mixed, truth) < error(plain, truth) / 30


def test_it_needs_a_memory():
    with pytest.raises(ValueError, match="memory of at least 1"):
        af.Anderson(0)
