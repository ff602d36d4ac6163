"""Interpreting [solver] and `calibration`: the arguments of `reconstruct`."""

from typing import Any

from ..sections import Section, suggest


def read_solver(solver: Section) -> dict[str, Any]:
    """Collect the keyword arguments that differ from the defaults."""
    options: dict[str, Any] = {
        k: True for k in ("nonnegative", "volume_conservation") if solver.flag(k)
    }
    least = {"smoothing": 1e-9, "tol": 0}
    options |= {key: solver.number(key, least=least[key]) for key in least if key in solver}
    if "niter" in solver:
        options["niter"] = solver.integer("niter", 1, 100_000)
    if isinstance(solver.values.get("regularization", "auto"), str):
        solver.choice("regularization", ("auto",), "auto")
    else:
        solver.forbid("smoothing", 'scales only regularization = "auto"')
        options["regularization"] = solver.number("regularization", least=0)
    if solver.values.get("corrections", True) is not True:
        options["corrections"] = _corrections(solver)
    return options


def _corrections(solver: Section) -> bool | dict[str, bool]:
    if solver.values["corrections"] is False:
        return False
    from ...reconstruction.corrections import CORRECTIONS

    solver.get("corrections", dict, "true, false, or a table such as { rings = false }")
    table = solver.table("corrections", None)
    for name in table.values:
        if name not in CORRECTIONS:
            raise table.error(name, f"unknown correction; {suggest(name, CORRECTIONS)}")
    return {name: table.flag(name) for name in table.values}


def read_calibration(top: Section) -> Any:
    """Load the `Calibration` that the file names, if any."""
    if "calibration" not in top:
        return None
    from ... import calibration

    if not (path := top.path("calibration")).is_file():
        raise top.error("calibration", f"there is no file {path}; 'odl-afire calibrate' writes it")
    with top.blame("calibration"):
        return calibration.Calibration.load(path)
