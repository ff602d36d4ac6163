"""Mending what a scan itself reveals. To add a correction, write its file and list it here."""

from collections.abc import Callable, Mapping, Sequence

from ..measurements import Measurements

#: Returns the measurements mended and a sentence on what it did, or None if they are fine.
Correction = Callable[[Measurements], tuple[Measurements, str] | None]
Choice = bool | Mapping[str, bool] | Sequence[str | Correction]

#: By name, in the order in which they run.
CORRECTIONS: dict[str, Correction] = {}
#: Those that repair the detector's signal. A calibration follows them, and precedes the rest.
BEFORE_CALIBRATION: tuple[str, ...] = ()


def correct(
    measured: Measurements, choice: Choice = True, calibration: Correction | None = None
) -> tuple[Measurements, dict[str, str]]:
    """Run the chosen corrections in turn, and collect what each did."""
    notes = {}
    chosen = _chosen(choice) | ({"calibration": calibration} if calibration else {})
    for name, correction in chosen.items():
        if outcome := correction(measured):
            measured, notes[name] = outcome
    return measured, notes


def _chosen(choice: Choice) -> dict[str, Correction]:
    if isinstance(choice, bool):
        return dict(CORRECTIONS) if choice else {}
    if unknown := [each for each in choice if isinstance(each, str) and each not in CORRECTIONS]:
        raise ValueError(f"unknown corrections {unknown}; choose from {', '.join(CORRECTIONS)}")
    if isinstance(choice, Mapping):
        return {name: each for name, each in CORRECTIONS.items() if choice.get(name, True)}
    return dict(
        (each, CORRECTIONS[each]) if isinstance(each, str) else (each.__name__, each)
        for each in choice
    )
