import json
import pickle

import numpy as np
import pytest

import odl_afire as af
from odl_afire.calibration import Calibration, calibrate
from tests.calibration import phantoms
from tests.calibration.phantoms import BONE, TEFLON, WATER, flats, operator, scan, worst_error

pytestmark = pytest.mark.filterwarnings("error::odl_afire.ReconstructionWarning")


@pytest.fixture(scope="module")
def calibration():
    return calibrate(operator(), scan(), [TEFLON, "air", BONE, WATER, "bone"], photons=flats())


def label_at(calibration, x, y):
    left, right, *_ = calibration.extent
    i, j = ((np.array([x, y]) - left) / (right - left) * len(calibration.layout)).astype(int)
    return [*calibration.contents, "air"][calibration.layout[i, j]]


def test_each_columns_spectrum_is_found_from_bare_tubes(calibration):
    assert worst_error(phantoms.guesses()) > 0.05
    assert worst_error(calibration.spectra) < 0.004
    assert calibration.misfit < 0.002 < 0.03 < calibration.misfit_before


def test_the_parts_are_found_where_they_are(calibration):
    assert calibration.contents == ("teflon", "bone", "water")
    for material, x, y, _ in phantoms.PHANTOM:
        assert label_at(calibration, x, y) == material.name
    assert label_at(calibration, 9.5, 0) == "air"


def test_a_file_and_a_pickle_keep_everything(calibration, tmp_path):
    calibration.save(path := tmp_path / "new" / "scanner.cal")
    for copy in Calibration.load(path), pickle.loads(pickle.dumps(calibration)):
        assert str(copy) == str(calibration) and copy.extent == calibration.extent
        assert np.array_equal(copy.spectra[1].weights, calibration.spectra[1].weights)
        assert copy.spectra[1].energy_weighted
        assert np.array_equal(copy.channels[0].flat, calibration.channels[0].flat)
        copy.check(operator())
    with pytest.raises(FileExistsError, match="overwrite"):
        calibration.save(path)
    assert [each.name for each in path.parent.iterdir()] == ["scanner.cal"]


def test_other_files_are_refused(calibration, tmp_path):
    calibration.save(path := tmp_path / "scanner.npz")
    content = path.read_bytes()
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(str(arrays.pop("header")))
    np.savez(path, header=json.dumps(header | {"version": 2}), **arrays)
    with pytest.raises(ValueError, match="version 2"):
        Calibration.load(path)
    for wrong in content[: len(content) // 2], b"", pickle.dumps(calibration):
        path.write_bytes(wrong)
        with pytest.raises(ValueError, match="not a calibration, or it is damaged"):
            Calibration.load(path)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"columns": 128}, "112 columns, and this scan has 128"),
        ({"pitch": 0.37}, "column pitch"),
        ({"source": 41}, "source-to-axis distance of 40 cm, and this scan has 41"),
        ({"detector": 80, "pitch": 0.4}, "source-to-detector"),
        ({"curved": True}, "a flat geometry"),
        ({"offset": 20}, "offset"),
        ({"spectra": [(80,)]}, "2 channels, and this scan has 1"),
        ({"spectra": [(140,), (80,)]}, "order"),
        ({"spectra": [(80,), (120,)]}, "channel 1 .* up to 140 keV, and this one ends at 120"),
        ({"spectra": [(80,), (140, {"Sn": 0.4})]}, "filters"),
    ],
)
def test_another_scanner_is_refused_with_the_cause(calibration, other, cause):
    spectra = [af.Spectrum.tube(*each) for each in other.get("spectra", [])]
    op = operator(**other | {"spectra": spectra})
    with pytest.raises(ValueError, match=cause):
        af.reconstruct(op, op.range.zero(), calibration=calibration, corrections=False)


def test_other_views_grids_and_binning_are_no_mismatch(calibration):
    calibration.check(operator(pixels=20, views=50, offset=0.3))
    calibration.check(operator(list(calibration.spectra)))
    binned = calibration.binned(2)
    binned.check(operator(columns=56, pitch=0.72))
    means = calibration.spectra[0].mean_energy.reshape(-1, 2).mean(axis=1)
    assert binned.spectra[0].mean_energy == pytest.approx(means)
