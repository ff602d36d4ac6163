"""The simplified Newton method, on problems that are not CT."""

import numpy as np
import odl
import pytest
from scipy.optimize import brentq

import odl_afire as af
from tests.problems import error

LINE = odl.rn(1)
IDENTITY = odl.IdentityOperator(LINE)


class Bratu(odl.Operator):
    """-u'' - exp(u) on (0, 1), with u = 0 at both ends."""

    def __init__(self, n):
        self.laplacian = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
        super().__init__(odl.rn(n), odl.rn(n))

    def _call(self, u):
        return self.laplacian @ u.data - np.exp(u.data)


def solve_bratu(*runs, **options):
    op = Bratu(99)
    u, inverse = op.domain.zero(), odl.MatrixOperator(np.linalg.inv(op.laplacian))
    for niter in runs:
        af.simplified_newton(op, u, op.range.zero(), inverse, niter, **options)
    return u


def test_it_finds_the_closed_form_solution_of_bratus_equation():
    theta = brentq(lambda t: t - np.sqrt(2) * np.cosh(t / 4), 0, 4)
    exact = -2 * np.log(np.cosh((np.arange(1, 100) / 100 - 0.5) * theta / 2) / np.cosh(theta / 4))
    np.testing.assert_allclose(solve_bratu(15).data, exact, rtol=2e-5)


def test_runs_add_up_and_none_changes_nothing():
    assert solve_bratu(2, 0, 3) == solve_bratu(5) != solve_bratu(4)


def test_an_accelerator_gets_there_sooner():
    solution = solve_bratu(30)
    assert error(solve_bratu(5, accelerator=af.Anderson()), solution) < 1e-8
    assert error(solve_bratu(5), solution) > 1e-6


def test_the_callback_sees_each_iterate_in_place():
    x, seen = LINE.zero(), []
    af.simplified_newton(IDENTITY, x, [8], 0.5 * IDENTITY, 3, lambda y: seen.append((y is x, y[0])))
    assert seen == [(True, 4), (True, 6), (True, 7)]


def test_the_inverse_may_be_a_plain_function_that_returns_its_argument():
    x, rhs = LINE.zero(), LINE.one()
    af.simplified_newton(0.5 * IDENTITY, x, rhs, lambda residual: residual, 60)
    assert (x[0], rhs[0]) == (2, 1)


def test_a_blow_up_raises_and_leaves_the_best_iterate():
    plane = odl.rn(2)
    x, inverse = plane.zero(), odl.MatrixOperator(np.diag([1.0, 4.0]))
    with pytest.raises(af.DivergenceError, match="diverged in iteration"):
        af.simplified_newton(odl.IdentityOperator(plane), x, [1, 1e-3], inverse, 50)
    assert x.data.tolist() == [1, 4e-3]


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_step_that_is_not_finite_never_reaches_x(value):
    steps = iter([0.5, 0.25, value])
    x = LINE.zero()
    with pytest.raises(af.DivergenceError, match="iteration 3"):
        af.simplified_newton(IDENTITY, x, [1], lambda _: LINE.element([next(steps)]), 3)
    assert x[0] == 0.75


def test_an_operator_that_stops_being_finite_raises():
    root = odl.PowerOperator(LINE, 0.5)
    x = LINE.one()
    with pytest.raises(af.DivergenceError), np.errstate(invalid="ignore"):
        af.simplified_newton(root, x, [0.1], 5 * IDENTITY, 5)
    assert x[0] == 1


def test_slow_divergence_warns():
    with pytest.warns(af.ReconstructionWarning, match="diverging"):
        af.simplified_newton(IDENTITY, LINE.zero(), [1], 2.2 * IDENTITY, 12)


@pytest.mark.filterwarnings("error")
def test_noise_at_rounding_level_does_not_warn():
    op = Bratu(20)
    truth, inverse = 0.1 * op.domain.one(), odl.MatrixOperator(np.linalg.inv(op.laplacian))
    x = op.domain.zero()
    af.simplified_newton(op, x, op(truth), inverse, 100)
    assert error(x, truth) < 1e-13


@pytest.mark.parametrize(
    ("x", "rhs", "niter", "kind", "message"),
    [
        (np.zeros(1), [1], 1, TypeError, "element of op.domain"),
        (LINE.zero(), [1], -1, ValueError, "niter"),
        (LINE.zero(), [np.nan], 1, ValueError, "NaN or infinite"),
        (LINE.element([np.inf]), [1], 1, ValueError, "NaN or infinite"),
    ],
)
def test_bad_input_is_named(x, rhs, niter, kind, message):
    with pytest.raises(kind, match=message):
        af.simplified_newton(IDENTITY, x, rhs, IDENTITY, niter)
