import os
from pathlib import Path

import pytest
from hypothesis import settings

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
def no_overview(monkeypatch):
    """Leave overview.png empty, since drawing it takes longer than a tiny reconstruction."""
    monkeypatch.setattr("odl_afire.workflow.outputs.write_overview", lambda p, *_, **__: p.touch())
