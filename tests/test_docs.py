"""The code in the README and the manual runs, and the manual leaves nothing out."""

import re
from pathlib import Path

import numba
import pytest
from markdown_it import MarkdownIt

import odl_afire as af

ROOT = Path(__file__).resolve().parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))


def python_blocks(page):
    """Each block of Python, padded so that a traceback gives its line on the page."""
    tokens = MarkdownIt().parse(page.read_text(encoding="utf-8"))
    return [
        "\n" * (token.map[0] + 1) + token.content
        for token in tokens
        if token.type == "fence" and token.info.strip() == "python"
    ]


@pytest.mark.parametrize(
    "page", [p for p in (ROOT / "README.md", *MANUAL) if python_blocks(p)], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("error::odl_afire.ReconstructionWarning")
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    threads = numba.get_num_threads()
    request.addfinalizer(lambda: numba.set_num_threads(threads))
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


def test_the_index_lists_every_page():
    lines = (ROOT / "docs/index.md").read_text(encoding="utf-8").splitlines()
    assert [page.stem for page in MANUAL if page.stem not in [*lines, "index"]] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert (
        sorted(re.findall(r"auto(?:class|function|exception):: (\w+)$", text, re.M)) == af.__all__
    )


def test_links_to_files_lead_somewhere():
    broken = [
        f"{page.name}: {target}"
        for page in (ROOT / "README.md", *MANUAL)
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]*)?\)", page.read_text(encoding="utf-8"))
        if not (page.parent / target).exists()
    ]
    assert broken == []
