import subprocess
import sys
import types
from pathlib import Path

import pytest

from odl_afire import experiments
from odl_afire.cli import main
from tests.scan_files import write_scan


def test_reconstruct_overwrites_only_when_asked(tmp_path, capsys):
    out = tmp_path / "out"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    command = ["reconstruct", str(write_scan(tmp_path)), "--out", str(out), "--vmi", "50", "70"]
    assert main(command) == 0
    assert "iterations" in capsys.readouterr().err
    assert {path.name for path in out.iterdir()} == {
        *("density_water.tif", "density_bone.tif", "vmi_50keV.tif", "vmi_70keV.tif"),
        *("result.npz", "overview.png", "record.json", "notes.txt"),
    }
    (out / "vmi_70keV.tif").write_text("edited")
    assert main(command) == 1
    assert "--force" in capsys.readouterr().err
    assert (out / "vmi_70keV.tif").read_text() == "edited"
    assert main([*command, "--force"]) == 0
    assert (out / "vmi_70keV.tif").stat().st_size > 4000
    assert (out / "notes.txt").read_text() == "mine"


def test_check_writes_nothing(tmp_path, capsys):
    path = write_scan(tmp_path)
    before = set(tmp_path.iterdir())
    assert main(["check", str(path)]) == 0
    assert "condition number" in capsys.readouterr().out
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "COMMAND"),
        (["reconstruct", "scan.toml", "--format", "jpeg"], 2, "invalid choice"),
        (["check", "absent.toml"], 1, "absent.toml: No such file"),
        (["check", "low.npy"], 1, "binary"),
        (["reconstruct", "scan.toml"], 1, "did you mean 'pitch'"),
    ],
)
def test_errors_are_one_line(tmp_path, arguments, status, message):
    write_scan(tmp_path, geometry={"pich": "1 mm"})
    code = "import sys; from odl_afire.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, *arguments]
    child = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    (line,) = child.stderr.splitlines()
    assert child.returncode == status and line.startswith("odl-afire: error:") and message in line


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("benchmark --quick", (Path("o"), True)),
        ("accuracy --data d", (Path("o"), Path("d"))),
        ("paper a b --slice s --trials 3", (["a", "b"], Path("o"), False, Path("s"), 3)),
    ],
)
def test_experiments_get_their_arguments(monkeypatch, command, expected):
    calls, arguments = [], [*command.split(), "--out", "o"]
    module = types.SimpleNamespace(run=lambda *given: calls.append(given))
    monkeypatch.setattr(experiments, arguments[0], module, raising=False)
    assert main(arguments) == 0
    assert calls == [expected]
