import numpy as np
import odl
import pytest

import odl_afire as af
from odl_afire.experiments.phantoms import forbild


@pytest.fixture(scope="session")
def make_operator():
    """Build a water-and-bone model on ±5 cm, by default with 80 kV and filtered 140 kV."""
    tubes = [af.Spectrum.tube(80), af.Spectrum.tube(140, {"Cu": 1.0})]
    materials = [af.Material.named("water"), af.Material.named("bone")]

    def make(geometries, n=16, spectra=tubes, half=5, dtype=float, **options):
        space = odl.uniform_discr([-half] * 2, [half] * 2, (n, n), dtype=dtype)
        rays = [af.ray_transform(space, geometry, **options) for geometry in geometries]
        return af.MultispectralTransform(rays, spectra, materials)

    return make


@pytest.fixture(scope="session")
def parallel():
    """Two parallel scans over π, the second `shift` views later."""

    def make(shift=0.5, views=48, columns=48, width=14.1):
        angles = [(np.arange(views) + s) * np.pi / views for s in (0, shift)]
        return [af.parallel_geometry(each, columns, width / columns) for each in angles]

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
