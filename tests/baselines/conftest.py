import numpy as np
import odl
import pytest

import odl_afire as af
from odl_afire.experiments.phantoms import forbild
from tests.ellipses import turn
from tests.simulated import BONE, SPECTRA, WATER


@pytest.fixture(scope="session")
def make_operator():
    """Build a water-and-bone model on ±5 cm, by default with 80 kV and filtered 140 kV."""

    def make(geometries, n=16, spectra=SPECTRA, half=5, dtype=float):
        space = odl.uniform_discr([-half] * 2, [half] * 2, (n, n), dtype=dtype)
        rays = [af.ray_transform(space, geometry) for geometry in geometries]
        return af.MultispectralTransform(rays, spectra, [WATER, BONE])

    return make


@pytest.fixture(scope="session")
def parallel():
    """Two parallel scans over π, the second `shift` views later."""

    def make(shift=0.5, views=48, columns=48):
        angles = [turn(views, np.pi, each) for each in (0, shift)]
        return [af.parallel_geometry(each, columns, 14.1 / columns) for each in angles]

    return make


@pytest.fixture(scope="session")
def solve():
    """Run a method on exact data of the FORBILD head, and return its history."""

    def run(method, op, niter, **options):
        truth = op.domain.element(list(forbild(op.domain[0].shape[0])))
        history = af.History(op, None, truth)
        method(op, op.domain.zero(), op(truth), niter, history, **options)
        return history

    return run
