"""What `reconstruct` says about the usual mistakes."""

import numpy as np
import odl
import pytest

import odl_afire as af
from tests.simulated import SPECTRA, simulate, switching


@pytest.fixture(scope="module")
def scan():
    op, data, _ = simulate(switching(96), photons=1e6, n=48)
    return op, np.array(data)


def warned(op, data, cause, **options):
    with pytest.warns(af.ReconstructionWarning) as caught:
        result = af.reconstruct(op, data, **options)
    assert result.warnings == tuple(str(each.message) for each in caught)
    assert any(cause in message for message in result.warnings), result.warnings
    assert np.isfinite(result.images.asarray()).all()
    return result


@pytest.mark.parametrize("regularization", ["auto", 0])
@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda g: 6e4 * np.exp(-g), "looks like counts"),
        (lambda g: 1e30 * np.exp(-g), "looks like counts"),
        (lambda g: np.exp(-g), "looks like transmission"),
        (np.negative, "wrong sign"),
    ],
)
def test_data_that_are_not_attenuation(scan, mistake, cause, regularization):
    op, data = scan
    result = warned(op, mistake(data), cause, regularization=regularization, niter=20)
    assert not result.converged and "-ln" in result.advice


def test_millimetres(scan):
    op, data = scan
    space = odl.uniform_discr([-100, -100], [100, 100], (48, 48))
    geometries = [af.fan_geometry(ray.geometry.angles, 128, 3.6, 400, 700) for ray in op.rays]
    rays = [af.ray_transform(space, geometry) for geometry in geometries]
    warned(af.MultispectralTransform(rays, op.spectra, op.materials), data, "are in mm")


def test_an_object_that_overfills_the_detector():
    op, data, _ = simulate(switching(96, columns=72), photons=1e6, n=48)
    warned(op, data, "overfills the detector")


def test_a_bare_tube_spectrum():
    energies = np.arange(1.0, 80)
    op, data, _ = simulate(
        switching(96), 1e6, [af.Spectrum(energies, 80 - energies), SPECTRA[1]], n=48
    )
    warned(op, data, "below 8 keV", regularization=0, niter=20)


def test_a_wrong_detector_offset(scan):
    op, data = scan
    warned(op, np.roll(data, 3, axis=-1), "far above the noise")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"regularization": "tv"}, "'auto', a number"),
        ({"regularization": -1}, "'auto', a number"),
        ({"smoothing": 0}, "regularization=0"),
        ({"niter": 0}, "niter"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": 1, "photons": 1}, "not both"),
        ({"photons": [1, 2, 3]}, "each of the 2 scans"),
        ({"mask": [True, False]}, "no ray left"),
        ({"support": np.ones((3, 3))}, r"shape \(48, 48\)"),
        ({"x0": np.ones((2, 3, 3))}, "x0"),
        ({"x0": np.full((2, 48, 48), np.nan)}, "NaN"),
        ({"volume_conservation": True}, "one more material"),
    ],
)
def test_bad_arguments(scan, options, cause):
    with pytest.raises(ValueError, match=cause):
        af.reconstruct(*scan, **options)


def test_transposed_data(scan):
    op, data = scan
    with pytest.raises(ValueError, match="transpose each"):
        af.reconstruct(op, data.swapaxes(1, 2))


def test_a_result_describes_and_draws_itself(scan):
    result = af.reconstruct(*scan, niter=4, tol=0)
    assert "max_iterations after 4 iterations" in repr(result)
    assert [ax.get_title() for ax in result.plot().axes[:2]] == [m.name for m in scan[0].materials]
