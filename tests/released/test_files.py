"""Files of commit 032b0a6 keep their meaning.

That commit read the two scan files in files/, and wrote the folders beside them. as_read.npz holds
the sinograms that it read, what its operator made of a random image, and the images it returned.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import odl_afire as af
from odl_afire.cli import main

FILES = Path(__file__).with_name("files")
THEN = np.load(FILES / "as_read.npz")
each_scan = pytest.mark.parametrize("name", ["slice", "stack"])


@each_scan
def test_scan_files_give_the_same_data_and_operator(name):
    scan = af.load_scan(FILES / f"{name}.toml")
    np.testing.assert_allclose(scan.read(0), THEN[f"{name}_data"], atol=1e-6)
    projected = scan.operator(scan.operator.domain.element(list(THEN[f"{name}_probe"])))
    np.testing.assert_allclose(
        [part.data for part in projected], THEN[f"{name}_projected"], rtol=1e-3, atol=1e-5
    )


def test_a_stack_keeps_its_slices_and_options():
    scan = af.load_scan(FILES / "stack.toml")
    options = scan.options
    assert scan.slices == 3
    assert (options["smoothing"], options["niter"], options["nonnegative"]) == (0.8, 30, True)
    assert np.unique(options["photons"]).tolist() == [50000]
    assert np.flatnonzero(np.any(options["mask"], axis=(0, 1))).tolist() == [47 - 5]


@each_scan
def test_results_open_whole(name):
    result = af.io.load_result(FILES / name)
    record = json.loads((FILES / name / "record.json").read_text())
    np.testing.assert_array_equal(result.images[:], THEN[f"{name}_images"])
    assert (result.reports, result.record["id"]) == (record["slices"], record["id"])
    assert [material.name for material in result.materials] == record["materials"]
    assert result.grid.space().shape == result.images.shape[2:]
    hu = af.imaging.monoenergetic(result.images[0], result.materials, 70)
    np.testing.assert_allclose(result.maps["vmi_70keV"][0], hu, atol=0.01)
    first, report = result.result(0), record["slices"][0]
    assert (first.status, list(first.residuals)) == (report["status"], report["residuals"])
    assert f"{report['status']} after" in result.summary()


@each_scan
def test_its_folders_are_not_overwritten_unasked(name, tmp_path, capsys):
    out = shutil.copytree(FILES / name, tmp_path / name)
    assert main(["reconstruct", str(FILES / f"{name}.toml"), "--out", str(out)]) == 1
    assert "--force" in capsys.readouterr().err
    np.testing.assert_array_equal(af.io.load_result(out).images[:], THEN[f"{name}_images"])


def test_a_new_record_has_every_key_of_the_old(tmp_path, no_overview):
    af.io.reconstruct_to(af.load_scan(FILES / "slice.toml"), tmp_path, formats="npz", vmi=[70])
    old, new = (json.loads((f / "record.json").read_text()) for f in (FILES / "slice", tmp_path))

    def keys(value, path=""):
        items = value.items() if isinstance(value, dict) else ()
        items = enumerate(value[:1]) if isinstance(value, list) else items
        return {path}.union(*(keys(item, f"{path}/{key}") for key, item in items))

    assert keys(old) - keys(new) <= {"/slices/0/warnings/0"}
    assert all(new[key] == old[key] for key in ("format", "version", "settings", "maps"))
