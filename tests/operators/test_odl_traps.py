"""Each behaviour of ODL and ASTRA that the package or its manual works around.

A failure here means that a new release has changed one, and that its work-around can go.
"""

import inspect
import pickle

import numpy as np
import odl
import pytest
from odl.applications import tomo
from odl.applications.tomo.backends.astra_cpu import AstraCpuImpl

import odl_afire as af
from odl_afire.operators.elements import wrap
from tests.ellipses import exact_sinogram, turn
from tests.problems import LOW, WATER, error, parallel_rays, random_element

LINE = odl.rn(2)


def squared_misfit(scale=1.0):
    matrix = odl.MatrixOperator(np.array([[3.0, 1], [1, 2]]))
    return odl.functionals.L2NormSquared(LINE).translated([4 * scale, 3 * scale]) @ matrix


def test_elements_do_not_convert_to_arrays():
    with pytest.raises(RuntimeError, match="plain array"):
        np.asarray(LINE.one())


def test_a_numpy_scalar_cannot_multiply_an_element():
    with pytest.raises((RuntimeError, TypeError)):
        np.float64(2) * LINE.one()


def test_an_element_shares_its_array_but_a_product_element_copies():
    values = np.zeros(2)
    assert np.shares_memory(LINE.element(values).data, values)
    assert not np.shares_memory((LINE**1).element([values])[0].data, values)
    assert np.shares_memory(wrap(LINE**1, [values])[0].data, values)


def test_scans_with_different_angles_form_no_power_space():
    assert not odl.ProductSpace(*(ray.range for ray in parallel_rays(4))).is_power_space


def test_odls_matrices_cannot_stand_in_for_material_mixing():
    with pytest.raises(AttributeError):
        odl.MatrixOperator(np.eye(2), domain=LINE**2)
    identity = odl.IdentityOperator(LINE)
    swap = odl.ProductSpaceOperator([[None, identity], [identity, None]])
    with pytest.raises(NotImplementedError):
        _ = swap.inverse
    x = swap.domain.element([[1, 1], [2, 2]])
    assert swap(x.copy()) != swap(x, out=x)


def test_equal_geometries_are_unequal_and_fans_do_not_pickle():
    parts = odl.nonuniform_partition(turn(4)), odl.uniform_partition(-2, 2, 5)
    first, second = (tomo.FanBeamGeometry(*parts, 30, 25) for _ in range(2))
    assert first != second
    with pytest.raises((AttributeError, pickle.PicklingError)):
        pickle.dumps(first)


def test_angles_must_increase():
    with pytest.raises(ValueError):
        odl.nonuniform_partition([1.0, 0.0])


def test_a_lone_view_has_no_weight():
    assert odl.nonuniform_partition([1.0]).extent[0] == 0
    assert af.parallel_geometry([1.0], 3, 1).motion_partition.extent[0] > 0


def test_the_inner_product_halves_cells_on_the_boundary():
    space = odl.uniform_discr(0, 1, 3, nodes_on_bdry=True)
    assert space.one().inner(space.one()) == pytest.approx(2 * space.weighting.const)


def test_our_back_end_does_not_become_odls_default():
    pytest.importorskip("astra")
    ray = parallel_rays(4, dtype="float32")[0]
    assert tomo.RayTransform(ray.domain, ray.geometry).impl.lower().startswith("astra")


def test_astra_crashes_on_float64():
    pytest.importorskip("astra")
    ray = parallel_rays(4)[0]
    with pytest.raises(ValueError, match="float32"):
        tomo.RayTransform(ray.domain, ray.geometry, impl="astra_cpu")(ray.domain.one())


@pytest.mark.parametrize("impl", ["astra_cpu", AstraCpuImpl])
def test_astra_ignores_a_parallel_detector_offset_so_we_refuse_it(impl):
    pytest.importorskip("astra")
    space = odl.uniform_discr([-1, -1], [1, 1], (8, 8), dtype="float32")
    centred, shifted = (
        tomo.RayTransform(space, af.parallel_geometry(turn(4), 16, 0.25, offset), impl=impl)
        for offset in (0, 3)
    )
    image = random_element(space)
    assert error(shifted(image), centred(image)) < 1e-6
    with pytest.raises(af.UnsupportedGeometryError, match="ignores the detector offset"):
        af.MultispectralTransform([shifted], [LOW], [WATER])


def test_odls_fbp_has_a_gain_error():
    ray = parallel_rays(32)[0]
    disc = exact_sinogram(ray.geometry, [(0, 0, 9, 9, 1)])
    theirs, ours = (fbp(ray)(disc).data[10:22, 10:22].mean() for fbp in (tomo.fbp_op, af.fbp))
    assert abs(ours - 1) < 0.001 < 0.003 < abs(theirs - 1)


def test_default_step_sizes_crash_or_diverge():
    ray = parallel_rays(4)[0]
    zero, misfit = odl.functionals.ZeroFunctional(ray.domain), odl.functionals.L2Norm(ray.range)
    with pytest.raises((RuntimeError, TypeError, AttributeError)):
        odl.solvers.landweber(ray, ray.domain.zero(), ray.range.one(), 1)
    with pytest.raises((RuntimeError, TypeError, AttributeError)):
        odl.solvers.pdhg(ray.domain.zero(), zero, misfit, ray, 1)
    x = LINE.zero()
    odl.solvers.bfgs_method(squared_misfit(), x, maxiter=1)
    assert squared_misfit()(x) > 100 * squared_misfit()(LINE.zero())


def test_the_tolerance_of_bfgs_is_absolute():
    steps = []
    for scale in (1, 1e-20):
        x, seen = LINE.zero(), []
        odl.solvers.bfgs_method(squared_misfit(scale), x, 0.02, maxiter=3, callback=seen.append)
        steps.append(len(seen))
    assert steps == [3, 0]


def test_backtracking_raises_at_the_minimum():
    search = odl.solvers.BacktrackingLineSearch(squared_misfit())
    with pytest.raises(ValueError):
        search(LINE.one(), LINE.one(), dir_derivative=0.0)


def test_gauss_newton_shares_its_default_sequence_between_calls():
    assert inspect.isgenerator(
        inspect.signature(odl.solvers.gauss_newton).parameters["zero_seq"].default
    )


def test_a_boolean_array_is_no_element():
    with pytest.raises(TypeError, match="complex"):
        LINE.element(np.ones(2, bool))


def test_a_weighted_separable_sum_has_a_wrong_dual_step_in_place():
    norm = odl.functionals.GroupL1Norm(LINE**2)
    steps = []
    for tv in (
        odl.functionals.SeparableSum(0.1 * norm, 2),
        0.1 * odl.functionals.SeparableSum(norm, 2),
    ):
        out = tv.domain.zero()
        tv.convex_conj.proximal(0.5)(tv.domain.one(), out=out)
        steps.append(out[0].asarray()[0, 0])
    assert steps[0] == pytest.approx(0.1 / np.sqrt(2))
    assert steps[1] != pytest.approx(steps[0])
