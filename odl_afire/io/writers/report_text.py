"""The words of report.html: what was found, how the run went, and its settings."""

import json
import statistics
from typing import Any

from .results import Reconstruction, as_spans

_MOST_NOTES = 50
_LONGEST_SETTING = 400


def notes(result: Reconstruction) -> dict[str, list]:
    """The findings, and the warnings and lines of the summary that no finding repeats."""
    findings = [each for report in result.reports for each in report.get("findings", ())]
    repeats = tuple(f"corrected {each['cause']}:" for each in findings if each["mended"])
    return {
        "findings": _findings(result),
        "warnings": _warnings(result, {each["message"] for each in findings}),
        "summary": [line for line in result.summary().splitlines() if not line.startswith(repeats)],
    }


def _findings(result: Reconstruction) -> list[dict[str, Any]]:
    """One row for each finding. One that many slices have is shown at its median size."""
    alike: dict[tuple, dict[int, dict[str, Any]]] = {}
    for index, report in enumerate(result.reports):
        kinds = [(each["cause"], each["mended"]) for each in report.get("findings", ())]
        for place, kind in enumerate(kinds):
            group = alike.setdefault((*kind, kinds[:place].count(kind)), {})
            group[result.number(index)] = report["findings"][place]

    def row(found: dict[int, dict[str, Any]]) -> dict[str, Any]:
        _, number = statistics.median_low((each.get("value") or 0, n) for n, each in found.items())
        value, error = (found[number].get(key) for key in ("value", "standard_error"))
        size = (
            "" if value is None else f"{value:.3g}" + ("" if error is None else f" ± {error:.2g}")
        )
        where = f"slice {as_spans(found)}: " * (len(found) < len(result.reports))
        cause, mended, message = (found[number][key] for key in ("cause", "mended", "message"))
        return {
            "cause": cause.replace("_", " "),
            "mended": mended,
            "size": size,
            "message": where + message,
        }

    return [row(found) for found in alike.values()]


def _warnings(result: Reconstruction, shown: set[str]) -> list[str]:
    found: dict[str, list[int]] = {}
    for index, report in enumerate(result.reports):
        for text in report.get("warnings", [f"failed: {report.get('error')}"]):
            if text not in shown:
                found.setdefault(text, []).append(result.number(index))
    many = len(result.reports) > 1
    lines = list(result.record.get("scan_warnings", ()))
    lines += [f"slice {as_spans(numbers)}: " * many + text for text, numbers in found.items()]
    more = len(lines) - _MOST_NOTES
    return lines[:_MOST_NOTES] + [f"and {more} more, which are in record.json"] * (more > 0)


def settings(result: Reconstruction) -> list[tuple[str, str]]:
    """The scan file's tables, and what followed from them, as names and texts."""
    grid, given = result.grid, dict(result.record.get("settings", {}))
    own, channels = given.pop("channel", []), result.record["channels"]
    size = "{} × {} pixels of {:.4g} × {:.4g} mm".format(
        *grid.shape, *(10 * s for s in grid.pixel_size)
    )
    if grid.slice_spacing:
        size += f", in {len(result.reports)} slices {10 * abs(grid.slice_spacing):.4g} mm apart"
    rows = [("images", size), *((key, _text(v)) for key, v in given.items() if key != "version")]
    for channel, tables in zip(channels, own or [{}] * len(channels)):  # bins need no [[channel]]
        name = channel["name"]
        rows += [(f"{name}: {key}", _text(value)) for key, value in tables.items() if key != "name"]
        offset, energy = channel["offset_columns"], channel["mean_energy_keV"]
        rows.append(
            (f"{name}: as used", f"offset {offset:.3g} columns, mean energy {energy:.1f} keV")
        )
    return rows


def _text(value: Any, is_inner: bool = False) -> str:
    """Write a value much as the scan file has it."""
    if isinstance(value, dict):
        text = ", ".join(f"{key} = {_text(item, True)}" for key, item in value.items())
        return f"{{{text}}}" if is_inner else text
    if isinstance(value, list):
        text = f"[{', '.join(_text(item, True) for item in value)}]"
        return text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}...]"
    return value if isinstance(value, str) else json.dumps(value)
