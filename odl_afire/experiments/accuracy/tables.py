"""The tables of docs/accuracy.md, from the contents of accuracy.json."""

import re
from collections.abc import Iterator
from typing import Any

from .. import markdown

_METHODS = {"reconstruct": "`reconstruct`", "two-step": "two-step", "AFIRE": "AFIRE"}
#: For each table: the names of its cases, and the scores in each cell.
_TABLES = {
    "xcist": (r"wb_\w+, (clean|noisy)", ("error", "bias")),
    "damaged": (r"wb_bowtie, (?!clean|noisy).*", ("error",)),
    "iodine": (r"wbi_.*", ("iodine_mg_per_ml",)),
}
_KINDS = "10 HU", "0.5 mg/ml"


def tables(report: dict[str, Any]) -> str:
    """Those tables for which the report has cases."""
    cases, found = report["cases"], []
    for name, (pattern, keys) in _TABLES.items():
        rows = [
            [case, *(_cell(scores[method], keys) for method in _METHODS)]
            for case, scores in cases.items()
            if re.fullmatch(pattern, case)
        ]
        if rows:
            found.append(markdown.table(name, ["scan", *_METHODS.values()], rows))
    if rows := list(_anatomy(cases)):
        found.append(markdown.table("anatomy", ["scan", *_METHODS.values()], rows))
    if rows := list(_lesions(cases)):
        header = ["", "kept", "d′", "pixel noise", "found", "false lesions"]
        found.append(markdown.table("lesions", header, rows))
    return "\n\n".join(found)


def _cell(scores: dict[str, Any], keys: tuple[str, ...]) -> str:
    return " / ".join(f"{scores[key]:.2g}" for key in keys)


def _anatomy(cases: dict[str, Any]) -> Iterator[list[str]]:
    """The range of the error over the patients' slices, for each kind of scan."""
    for kind in "fan, clean", "fan, noisy", "parallel, clean", "parallel, noisy":
        slices = (case for case in cases if case.endswith(kind) and not case.startswith("torso"))
        if alike := [cases[case] for case in slices]:
            errors = ([scores[method]["error"] for scores in alike] for method in _METHODS)
            yield [kind, *(f"{min(each):.2g}–{max(each):.2g}" for each in errors)]


def _lesions(cases: dict[str, Any]) -> Iterator[list[str]]:
    for case, methods in cases.items():
        for kind in _KINDS if case.startswith("lesions of ") else ():
            for method in (each for each in _METHODS if each in methods):
                keys = (f"{key}, {kind}" for key in ("kept", "d'", "noise", "found", "false"))
                cells = [
                    f"{methods[method][key]:.2f}" if key in methods[method] else "" for key in keys
                ]
                yield [f"{case.removeprefix('lesions of ')}, {kind}: {_METHODS[method]}", *cells]
