import importlib.util

import numpy as np
import odl
import pytest
from scipy.ndimage import gaussian_filter

from odl_afire.calibration import estimate_offset, fit_filtration
from odl_afire.calibration.lines import LineModel
from odl_afire.operators.transform import MultispectralTransform
from odl_afire.physics import Material, Spectrum
from odl_afire.projector import fan_geometry, fbp, parallel_geometry, ray_transform

SPACE = odl.uniform_discr([-8, -8], [8, 8], (32, 32))
# x, y, radius, and the water and bone that each disc adds.
DISCS = [
    (0.5, -0.3, 6, 1, 0),
    (3, 1, 1.2, -1, 1.9),
    (-2, -3, 0.9, -0.5, 0.8),
    (-2, 2, 1.5, -0.7, 0),
]


def turn(views, start=0.0):
    return start + np.arange(views) * 2 * np.pi / views


def chords(geometry):
    """Closed-form line integrals of the discs, (views, columns, 2), from ODL's own rays."""
    angles, columns = geometry.angles[:, None], geometry.det_partition.coord_vectors[0][None]
    cell = geometry.det_point_position(angles, columns)
    dx, dy = np.moveaxis(geometry.det_to_src(angles, columns), -1, 0)
    total = 0
    for x, y, radius, *density in DISCS:
        miss = (cell[..., 0] - x) * dy - (cell[..., 1] - y) * dx
        total = total + 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))[..., None] * density
    return total


def basis():
    return [Material.named("water"), Material.named("bone")]


def measure(geometry, spectrum):
    attenuation = np.array([material(spectrum.energies) for material in basis()])
    return -np.log((spectrum.weights * np.exp(-chords(geometry) @ attenuation)).sum(axis=-1))


GEOMETRIES = {
    "parallel": lambda angles, offset: parallel_geometry(angles, 128, 0.12, offset),
    "flat": lambda angles, offset: fan_geometry(angles, 128, 0.26, 20, 40, offset),
    "curved": lambda angles, offset: fan_geometry(angles, 128, 0.26, 20, 40, offset, curved=True),
}


@pytest.mark.parametrize(
    ("kind", "offset"), [("parallel", -3.6), ("flat", 0.25), ("flat", 30.3), ("curved", -20.7)]
)
def test_offset_is_found_whatever_the_geometry_claims(kind, offset):
    sinogram = chords(GEOMETRIES[kind](turn(181), offset)) @ [0.2, 0.5]
    found = estimate_offset(sinogram, GEOMETRIES[kind](turn(181), 1.0))
    assert found == pytest.approx(offset, abs=0.03)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("kind", "angles", "offset"),
    [
        ("parallel", turn(160, 11) / 2, 2.3),
        ("parallel", np.linspace(0, np.pi, 121), -9.6),
        ("flat", turn(240, -1)[:152], 1.4),
        ("curved", turn(240, 3)[:120], -0.7),
        ("flat", np.arange(200) * np.radians(137.508), 0.6),
        ("flat", np.arange(900) * 2.0001 * np.pi / 150, 0.6),
    ],
    ids=["half a turn", "with both ends", "short fan", "half a turn of a fan", "golden", "6 turns"],
)
def test_offset_is_found_from_any_arc_of_half_a_turn(kind, angles, offset):
    sinogram = chords(GEOMETRIES[kind](angles, offset)) @ [0.2, 0.5]
    sinogram += np.random.default_rng(0).normal(0, 0.005, sinogram.shape)
    sinogram[:, 70] = np.nan
    assert estimate_offset(sinogram, GEOMETRIES[kind](angles, 0)) == pytest.approx(offset, abs=0.08)


def test_axis_of_a_measured_tooth_is_found_from_half_a_turn(shared):
    import h5py

    with h5py.File(shared / "vendors/dxchange/tooth.h5") as file:
        names = "data", "data_white", "data_dark", "theta"
        counts, flat, dark, degrees = (file["exchange"][name][()] for name in names)
    sinogram = -np.log((counts - dark.mean(0)) / (flat - dark).mean(0))[:, 0]
    offset = estimate_offset(sinogram, parallel_geometry(np.radians(degrees), 640, 0.01))
    assert 319.5 - offset == pytest.approx(295.5, abs=1)


def test_offset_survives_noise_bad_rays_and_uneven_views():
    random = np.random.default_rng(0)
    angles = np.sort(random.permutation(turn(240, -1) + random.normal(0, 0.004, 240))[:215])
    sinogram = chords(GEOMETRIES["flat"](angles, 1.4)) @ [0.2, 0.5]
    sinogram += random.normal(0, 0.03, sinogram.shape)
    sinogram[:, 40] = np.nan
    sinogram[random.random(sinogram.shape) < 0.002] = np.inf
    assert estimate_offset(sinogram, GEOMETRIES["flat"](angles, 0)) == pytest.approx(1.4, abs=0.06)


def test_offset_warns_of_the_wrong_direction_of_rotation():
    geometry = GEOMETRIES["flat"](turn(180), 0.5)
    with pytest.warns(UserWarning, match="opposite direction"):
        assert estimate_offset(chords(geometry)[::-1, :, 0], geometry) == pytest.approx(
            0.5, abs=0.05
        )


@pytest.mark.filterwarnings("error::UserWarning")
def test_offset_of_a_round_object_raises_no_doubt_about_the_direction():
    geometry = fan_geometry(turn(20), 16, 30 / 16, 20, 40, 1.3)
    space = odl.uniform_discr([-8, -8], [8, 8], (128, 128))
    sinogram = ray_transform(space, geometry)(1.0 * (np.hypot(*space.meshgrid) < 6))
    assert estimate_offset(sinogram, geometry) == pytest.approx(1.3, abs=0.05)


def test_offset_refuses_what_it_cannot_tell():
    short, half, full = (GEOMETRIES["parallel"](turn(180) * share, 0) for share in (0.45, 0.5, 1))
    noise = np.random.default_rng(0).normal(size=(180, 128))
    cases = (chords(short)[..., 0], short), (0 * noise, full), (noise, full), (noise, half)
    for sinogram, geometry in cases:
        with pytest.raises(ValueError, match="full turn"):
            estimate_offset(sinogram, geometry)
    with pytest.raises(ValueError, match="transpose"):
        estimate_offset(noise.T, full)


@pytest.fixture(scope="module")
def xcist(shared):
    spec = importlib.util.spec_from_file_location("xcist", shared / "scans" / "xcist.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module, module.load(shared / "scans" / "xcist" / "wb_bowtie.npz")


def test_offset_of_xcist_is_a_quarter_column(xcist):
    module, scan = xcist
    found = estimate_offset(scan["sino_noisy"][0], module.geometries(scan)[0])
    assert found == pytest.approx(-0.25, abs=0.01)


def nominal():
    return [Spectrum.tube(80), Spectrum.tube(80, {"Cu": 0.3}), Spectrum.tube(140, {"Cu": 1})]


def mismatched_scan(true_spectra):
    geometries = [
        GEOMETRIES["flat"](turn(180), 0.25),
        GEOMETRIES["curved"](turn(200, 0.3)[:140], 0),
        parallel_geometry(turn(150, 1) / 2, 150, 0.1),
    ]
    rays = [ray_transform(SPACE, geometry) for geometry in geometries]
    return rays, [measure(*pair) for pair in zip(geometries, true_spectra)]


@pytest.mark.parametrize("bulk", ["water", None])
def test_common_filter_is_found_on_mismatched_rays(bulk):
    rays, data = mismatched_scan([spectrum.filtered({"Al": 2}) for spectrum in nominal()])
    data[0][:, 50] = np.nan
    fit = fit_filtration(
        MultispectralTransform(rays, nominal(), basis()), data, bulk=bulk, common=True
    )
    assert fit.thicknesses == pytest.approx([2, 2, 2], abs=0.15)
    assert fit.misfit < fit.misfit_before / 3


def test_own_filters_are_found_behind_a_bowtie():
    model = nominal()
    model[0] = model[0].filtered({"Al": 5 * np.linspace(-1, 1, 128) ** 2})
    truth = [spectrum.filtered({"Al": mm}) for spectrum, mm in zip(model, [0, 4, 2])]
    model[0] = model[0].filtered({"Al": 1})
    rays, data = mismatched_scan(truth)
    fit = fit_filtration(MultispectralTransform(rays, model, basis()), data)
    assert fit.thicknesses[0] == pytest.approx(-1, abs=0.3)
    for found, true in zip(fit.spectra, truth):
        slab = {"water": 100, "bone": 10}
        assert np.log(found.transmission(slab)) == pytest.approx(
            np.log(true.transmission(slab)), rel=0.01
        )


def test_two_spectra_are_calibrated_on_the_water_of_xcist(xcist):
    module, scan = xcist
    rays = [ray_transform(module.space(32), geometry) for geometry in module.geometries(scan)]
    spectra = [Spectrum(scan["energies_keV"], w).filtered({"Al": 2}) for w in scan["spectra"]]
    tables = zip(("water", "bone"), scan["mass_atten_cm2_g"])
    materials = [Material(name, scan["energies_keV"], table) for name, table in tables]
    op = MultispectralTransform(rays, spectra, materials)
    fit = fit_filtration(op, list(scan["sino_noisy"]), bulk=materials[0], common=True)
    assert fit.thicknesses == pytest.approx([-2, -2], abs=0.2)
    with pytest.raises(ValueError, match="common=True"):
        fit_filtration(op, list(scan["sino_noisy"]))


def test_filtration_names_bad_data():
    rays, data = mismatched_scan(nominal())
    op = MultispectralTransform(rays, nominal(), basis())
    with pytest.raises(ValueError, match="positive in matter"):
        fit_filtration(op, [-part for part in data])
    data[1] *= 1.4
    with pytest.warns(UserWarning, match="unexplained"):
        fit_filtration(op, data, common=True)


def test_calibrated_quail_predicts_views_held_out_and_is_flat(shared):
    import h5py

    scans = []
    for name in ("Low", "Mid", "High"):
        with h5py.File(shared / "scans/quail" / f"QuailChestPhantomA{name}_ct_project_2d.mat") as f:
            scans.append(f["CtData/sinogram"][()].T)
    space = odl.uniform_discr([-3.3, -3.3], [3.3, 3.3], (128, 128))
    ray = ray_transform(space, fan_geometry(turn(360), 552, 0.02, 25.2, 42, offset=0.4))
    tubes = [Spectrum.tube(50), Spectrum.tube(80, {"Al": 1}), Spectrum.tube(120, {"Cu": 0.5})]
    op = MultispectralTransform([ray] * 3, tubes, basis())
    spectra = fit_filtration(op, [scan[::2] for scan in scans]).spectra

    held_out = np.stack([gaussian_filter(s[1::2], 1.5)[::3, 1::3].ravel() for s in scans], axis=1)
    columns = np.zeros((1, 2), int)
    start = np.outer(held_out[:, 2], [5, 0])
    pair = LineModel(columns, spectra[::2], basis(), "Al")
    amounts = pair.decompose(held_out[:, ::2], np.zeros(2), start).amounts
    mid = LineModel(columns, spectra[1:2], basis(), "Al").predict(amounts, np.zeros(1))[0][:, 0]
    assert np.linalg.norm(mid - held_out[:, 1]) < 0.02 * np.linalg.norm(held_out[:, 1])

    coarse = ray_transform(space, fan_geometry(turn(120), 184, 0.06, 25.2, 42, offset=0.4 / 3))
    water = fbp(coarse, "hann")(amounts[:, 0].reshape(120, 184)).data
    # In the breast muscle, from near the middle of the sample to near its rim.
    inner, outer = water[55:73, 78:88].mean(), water[55:73, 102:110].mean()
    assert inner == pytest.approx(outer, abs=0.03)
    assert inner == pytest.approx(1.05, abs=0.06)
