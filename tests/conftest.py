import importlib
import os
import types
from pathlib import Path

import pytest
from hypothesis import settings

import odl_afire as af

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test data, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the outside test data in ../shared")
    return folder


@pytest.fixture
def script(shared, monkeypatch):
    """A function that imports, by its name, a script that comes with the outside scans."""
    monkeypatch.syspath_prepend(shared / "scans")
    return importlib.import_module


@pytest.fixture
def bowtie_scan(shared, script):
    """XCIST's script, its scan behind a bowtie, and the model with its own spectra and tables."""
    xcist = script("xcist")
    scan = xcist.load(shared / "scans/xcist/wb_bowtie.npz")
    energies, tables = scan["energies_keV"], zip(("water", "bone"), scan["mass_atten_cm2_g"])
    op = af.MultispectralTransform(
        [af.ray_transform(xcist.space(), geometry) for geometry in xcist.geometries(scan)],
        [af.Spectrum(energies, weights) for weights in scan["spectra"]],
        [af.Material(name, energies, table) for name, table in tables],
    )
    return xcist, scan, op


@pytest.fixture
def clock(monkeypatch):
    """The clock of `History`, which stands still unless a test adds to its `now`."""
    clock = types.SimpleNamespace(now=0, perf_counter=lambda: clock.now)
    monkeypatch.setattr("odl_afire.solvers.callbacks.time", clock)
    return clock


@pytest.fixture
def no_overview(monkeypatch):
    """Leave overview.png empty, since drawing it takes longer than a tiny reconstruction."""
    monkeypatch.setattr("odl_afire.workflow.outputs.write_overview", lambda p, *_, **__: p.touch())
