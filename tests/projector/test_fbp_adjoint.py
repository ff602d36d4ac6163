"""The adjoint of FBP."""

import pytest

import odl_afire as af
from tests.ellipses import CASES
from tests.problems import adjoint_mismatch


@pytest.mark.parametrize("case", CASES)
def test_it_passes_the_dot_test(case):
    fbp = af.fbp(af.ray_transform(*CASES[case]), "hann")
    assert adjoint_mismatch(fbp) < 1e-10
    assert fbp.adjoint.adjoint is fbp
