import numpy as np
import odl
import pytest
from odl.applications import tomo
from scipy import ndimage

import odl_afire as af
from tests.ellipses import CASES, exact_sinogram, pixel_image, turn


def flat_regions(image):
    uniform = ndimage.maximum_filter(image, 7) - ndimage.minimum_filter(image, 7) < 1e-9
    return [uniform & np.isclose(image, value) for value in (0, 0.5, 1, 1.6)]


@pytest.mark.parametrize("name", CASES)
def test_recovers_closed_form_ellipses_with_the_right_gain(name):
    space, geometry = CASES[name]
    truth = pixel_image(space)
    error = af.fbp(af.ray_transform(space, geometry))(exact_sinogram(geometry)).data - truth
    assert np.linalg.norm(error) < 0.07 * np.linalg.norm(truth)
    assert max(abs(error[region].mean()) for region in flat_regions(truth)) < 3e-3


def test_windows_keep_the_gain_and_lower_the_noise_in_order():
    space, geometry = CASES["flat"]
    ray, truth = af.ray_transform(space.astype("float32"), geometry), pixel_image(space)
    noise, levels = np.random.default_rng(0).normal(size=ray.range.shape), []
    windows = ["ram-lak", "shepp-logan", "cosine", "hamming", "hann"]
    for inverse in [*(af.fbp(ray, name) for name in windows), af.fbp(ray, "Hann", cutoff=0.5)]:
        image = inverse(exact_sinogram(geometry)).data
        assert image[flat_regions(truth)[2]].mean() == pytest.approx(1, abs=1e-3)
        levels.append(inverse(noise).norm())
    assert np.all(np.diff(levels) < 0)


def test_agrees_with_astra():
    astra = pytest.importorskip("astra")
    angles = turn(160, np.pi)
    space, geometry = CASES["parallel"][0], af.parallel_geometry(angles, 144, 20 / 96)
    sinogram = exact_sinogram(geometry)
    volume = astra.create_vol_geom(96, 96, -10, 10, -10, 10)
    projector = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 20 / 96, 144, angles), volume
    )
    theirs = np.rot90(astra.create_reconstruction("FBP", projector, sinogram)[1], -1)
    ours = af.fbp(af.ray_transform(space, geometry))(sinogram).data
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)


def test_capping_keeps_an_iteration_stable_with_few_views():
    space = odl.uniform_discr([-1, -1], [1, 1], (64, 64))
    ray = af.ray_transform(space, af.parallel_geometry(turn(32, np.pi), 128, 0.0225))
    largest = []
    for capped in (False, True):
        x = space.element(np.random.default_rng(0).normal(size=space.shape))
        for _ in range(30):
            x = af.fbp(ray, capped=capped)(ray(x / x.norm()))
        largest.append(x.norm())
    assert largest[1] < 2 < largest[0]


def test_refusals():
    space, geometry = CASES["flat"]
    ray = af.ray_transform(space, geometry)
    with pytest.raises(ValueError, match="hann"):
        af.fbp(ray, "hanning")
    with pytest.raises(ValueError, match="cutoff"):
        af.fbp(ray, cutoff=2)
    tilted = tomo.FanBeamGeometry(
        geometry.motion_partition, geometry.det_partition, 30, 25, det_axis_init=(1, 0.3)
    )
    with pytest.raises(af.UnsupportedGeometryError, match="inner='cg'"):
        af.fbp(af.ray_transform(space, tilted))
