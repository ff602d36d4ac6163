"""The quick look at a scan, and the measurements that it is made from."""

import numpy as np
import odl
import pytest
from scipy import ndimage

import odl_afire as af
from odl_afire.physics import tissues
from odl_afire.sinogram.gaps import Gaps
from odl_afire.sinogram.measurements import Measurements, Transmission
from odl_afire.sinogram.preview import Preview
from tests.ellipses import pixel_image
from tests.simulated import BONE, SPECTRA, WATER, simulate, switching


def test_the_yardsticks_match_the_tables():
    energies = np.arange(20.0, 800)
    assert np.allclose(tissues.water(energies), WATER(energies), rtol=0.01)
    assert np.allclose(tissues.bone(energies), BONE.density * BONE(energies), rtol=0.02)


def test_water_behind_a_bowtie_comes_out_flat_and_in_its_place():
    spectra = [s.filtered({"Al": 20 * np.linspace(-1, 1, 128) ** 2}) for s in SPECTRA]
    disc = [(2, -1, 7, 5, 1)]
    op, data, _ = simulate(switching(), 1e6, spectra, [WATER], [disc])
    preview = Preview.of(Measurements.of(op, data, photons=1e6), 40)
    inside = ndimage.binary_erosion(pixel_image(preview.space, disc) == 1, iterations=2)
    assert preview.measured.data[0].size < 0.2 * data[0].size
    assert np.abs(preview.images[:, inside] - 1).max() < 0.03
    assert np.allclose(preview.measured.photons[0], 1e6 * preview.binnings[0].cells[0])

    plane = np.add.outer(np.arange(160.0), 3 * np.arange(128))
    again = preview.binnings[0].enlarged(
        preview.binnings[0].sinogram(plane), slice(10, 150), plane.shape
    )
    assert np.allclose(again[:, 2:-4], plane[10:150, 2:-4])


def test_other_operators_have_no_preview():
    space = odl.uniform_discr([0, 0], [1, 1], (20, 20))
    op = af.MultispectralTransform([odl.IdentityOperator(space)], SPECTRA[:1], [WATER])
    assert Preview.of(Measurements.of(op, [np.ones((20, 20))])) is None


def test_gaps_are_bridged_along_the_columns_and_across_dead_rows():
    plane = np.fromfunction(lambda v, c, r: v + 2 * c + 5 * r, (4, 9, 6))
    missing = np.zeros(plane.shape, bool)
    missing[0, 2:5, 1] = missing[1, 0, :] = missing[2, :, 3] = missing[2, 4, 2] = missing[3] = True
    gaps, expected = Gaps(missing), plane.copy()
    expected[1, 0], expected[3] = plane[1, 1], 0
    assert gaps.views.tolist() == [True, True, True, False]
    assert np.allclose(gaps.bridged(np.where(missing, np.nan, plane)), expected)


def test_counts_below_the_dark_field_survive_a_subtraction():
    op, data, _ = simulate(switching(32), n=16)
    light = np.exp(-np.array(data))
    light[0, 3, 60] = -0.002
    measured = Measurements.of(op, Transmission(light))
    darker = measured.remapped(0, lambda values, views: values - 0.05)
    assert np.array_equal(darker.gaps[0].missing, measured.gaps[0].missing | (light[0] <= 0.05))
    assert np.isfinite(darker.data[0]).all()
    assert darker.transmission(0, slice(2, 5)) == pytest.approx(light[0, 2:5] - 0.05)
