"""Mending what a scan itself reveals. To add a correction, write its file and list it here."""

from collections.abc import Callable, Mapping, Sequence

from ...sinogram.measurements import Measurements
from ...sinogram.plausibility import implausible_data
from .bad_cells import bad_cells
from .drift import drift
from .level import level
from .low_counts import low_counts
from .metal import metal
from .movement import movement
from .outliers import outliers
from .rings import rings

#: Returns the measurements mended and a sentence on what it did, or None if they are fine.
Correction = Callable[[Measurements], tuple[Measurements, str] | None]
Choice = bool | Mapping[str, bool] | Sequence[str | Correction]

#: By name, in the order in which they run.
CORRECTIONS: dict[str, Correction] = {
    each.__name__: each
    for each in (bad_cells, outliers, level, rings, drift, low_counts, metal, movement)
}
#: Those that repair the detector's signal. A calibration follows them, and precedes the rest.
BEFORE_CALIBRATION = ("bad_cells", "outliers", "level", "rings", "drift")


def correct(
    measured: Measurements, choice: Choice = True, calibration: Correction | None = None
) -> tuple[Measurements, dict[str, str]]:
    """Run the chosen corrections in turn, and collect what each did, by its name.

    Parameters
    ----------
    measured
        The data with their operator, from ``Measurements.of(op, rhs)``.
    choice
        True for all, False for none, a dict such as ``{"rings": False}`` for all but some, or a
        list of names and of your own functions, which run in that order.
    calibration
        It runs after those that repair the detector's signal, and before the others.
    """
    steps = _chosen(choice)
    notes: dict[str, str] = {}
    if steps and implausible_data(measured):
        steps = [(name, each) for name, each in steps if each not in CORRECTIONS.values()]
    if calibration is not None:
        needs_model = [name in CORRECTIONS.keys() - BEFORE_CALIBRATION for name, _ in steps]
        # What it knows of each cell must not be taken for a fault of the cell first.
        is_first = getattr(calibration, "is_per_cell", False)
        steps.insert(
            0 if is_first else [*needs_model, True].index(True), ("calibration", calibration)
        )
    for name, correction in steps:
        if outcome := correction(measured):
            measured, note = outcome
            notes[name] = f"{notes[name]} {note}" if name in notes else note
    return measured, notes


def _chosen(choice: Choice) -> list[tuple[str, Correction]]:
    if isinstance(choice, bool):
        return list(CORRECTIONS.items()) if choice else []
    if isinstance(choice, str) or callable(choice):
        choice = [choice]
    if not isinstance(choice, Mapping | Sequence):
        raise TypeError(f"expected corrections to be True, False, a dict or a list, got {choice!r}")
    if unknown := [each for each in choice if not callable(each) and each not in CORRECTIONS]:
        raise ValueError(f"unknown corrections {unknown}; choose from {', '.join(CORRECTIONS)}")
    if isinstance(choice, Mapping):
        return [(name, each) for name, each in CORRECTIONS.items() if choice.get(name, True)]
    return [
        (each, CORRECTIONS[each])
        if isinstance(each, str)
        else (getattr(each, "__name__", type(each).__name__), each)
        for each in choice
    ]
