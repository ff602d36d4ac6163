"""The adjoint of FBP."""

import odl
import pytest

import odl_afire as af
from tests.cone_scans import scans
from tests.ellipses import CASES
from tests.problems import adjoint_mismatch, random_element

SCANS = scans(12)


@pytest.mark.parametrize("case", CASES)
def test_it_passes_the_dot_test(case):
    fbp = af.fbp(af.ray_transform(*CASES[case]), "hann")
    assert adjoint_mismatch(fbp) < 1e-10
    assert fbp.adjoint.adjoint is fbp


@pytest.mark.parametrize("name", SCANS)
def test_it_passes_the_dot_test_in_3d(name):
    space = odl.uniform_discr([-5, -4.5, -9], [5, 4.5, 9], (9, 10, 41))
    fbp = af.fbp(af.ray_transform(space, SCANS[name]), "hann")
    x, y = random_element(fbp.domain, 1), random_element(fbp.range, 2)
    image = fbp(x)
    assert x.inner(fbp.adjoint(y)) == pytest.approx(
        image.inner(y), abs=1e-10 * image.norm() * y.norm()
    )
