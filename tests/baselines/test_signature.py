"""What all five methods have in common."""

import numpy as np
import pytest

from odl_afire import baselines

each_method = pytest.mark.parametrize("name", baselines.__all__)


@each_method
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_x_is_updated_in_place_and_the_data_are_not(name, dtype, make_operator, parallel):
    op, method = make_operator(parallel(0), dtype=dtype), getattr(baselines, name)
    data = [part.data for part in op(op.domain.one())]
    given, seen = [part.copy() for part in data], []
    x, unwatched = op.domain.zero(), op.domain.zero()
    method(op, x, given, 0)
    assert x.norm() == 0
    method(op, x, given, 3, lambda each: seen.append(each is x))
    method(op, unwatched, given, 3)
    assert seen == [True] * 3
    assert x == unwatched
    assert (x - op.domain.one()).norm() < 0.9 * op.domain.one().norm()
    np.testing.assert_array_equal(given, data)


@each_method
def test_air_stays_air(name, make_operator, parallel):
    op = make_operator(parallel(0))
    x = op.domain.zero()
    getattr(baselines, name)(op, x, op.range.zero(), 3)
    assert x.norm() < 1e-12


@each_method
def test_bad_arguments_are_refused(name, make_operator, parallel):
    op, method = make_operator(parallel(0)), getattr(baselines, name)
    x, data = op.domain.zero(), op.range.zero()
    with pytest.raises(TypeError, match="MultispectralTransform"):
        method(op.rays[0], x, data, 1)
    with pytest.raises(TypeError, match="op.domain"):
        method(op, x.asarray(), data, 1)
    with pytest.raises(ValueError, match="niter=-1"):
        method(op, x, data, -1)
    with pytest.raises(ValueError, match="one array per spectrum"):
        method(op, x, [data[0].data], 1)
    with pytest.raises(ValueError, match="cannot tell the materials apart"):
        method(make_operator(parallel(0), spectra=op.spectra[:1] * 2), x, data, 1)
    data[1].data[3, 4] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        method(op, x, data, 1)
