"""Ordered subsets reach the same minimum in fewer passes, and are undone where they diverge."""

import numpy as np
import pytest

import odl_afire as af
from tests.simulated import error, simulate, switching


@pytest.fixture(scope="module")
def problem():
    op, data, truth = simulate(switching(96, columns=64, pitch=0.72), 1e6, n=32)
    misfit = af.WeightedMisfit(op, data)
    steps = af.Preconditioner(misfit, truth)
    return op, misfit, af.JointTV(op.domain, 1e-3 * steps.whitening), steps, truth


def solved(problem, niter, subsets, factor=1):
    op, misfit, penalty, steps, truth = problem
    x, calls = op.domain.element([truth.sum(axis=0), 0 * truth[1]]), []
    af.proximal_descent(
        x, misfit, penalty, factor * steps.matrices, niter, calls.append, subsets=subsets
    )
    assert len(calls) == niter
    return x.asarray()


def test_subsets_get_nearer_to_the_minimum_in_as_many_passes(problem):
    minimum = solved(problem, 150, 1)
    assert error(solved(problem, 4, 4), minimum) < 0.5 * error(solved(problem, 4, 1), minimum)
    assert error(solved(problem, 100, 4), minimum) < 0.01


def test_passes_that_diverge_are_taken_back(problem):
    assert error(solved(problem, 60, 4, factor=30), solved(problem, 60, 1)) < 0.03


def test_subsets_need_views(problem):
    op, _, penalty, _, _ = problem
    with pytest.raises(ValueError, match="WeightedMisfit"):
        af.proximal_descent(op.domain.zero(), penalty, penalty, 1.0, 3, subsets=2)


def test_the_main_step_changes_the_materials_in_the_proportion_of_the_edge(problem):
    steps = problem[3]
    main = steps.along_edges(np.full((1, 32, 32), 0.3, np.float32), weak=False)[:, 0]
    whitened = np.einsum("de...,e...->d...", steps.whitening, main)
    np.testing.assert_allclose(whitened[1] / whitened[0], 0.3, rtol=1e-3)
    plain = steps.along_edges(np.zeros((1, 32, 32), np.float32))
    np.testing.assert_allclose(plain, steps.matrices, rtol=1e-3)
