"""The odl-afire command: arguments in, calls out. Each command imports only what it needs."""

import argparse
import contextlib
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from io import TextIOWrapper
from pathlib import Path
from typing import Any, NoReturn

FAILED, MISUSED, SOME_SLICES_FAILED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Errors are one line on standard error."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for terminals without Unicode
    try:
        with warnings.catch_warnings(), _terminate_as_interrupt():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)  # type: ignore
            return arguments.run(arguments) or 0
    except KeyboardInterrupt:
        _say("error", "interrupted; run the command again to go on")
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("ODL_AFIRE_TRACEBACK"):
            raise
        _say("error", _explain(error))
        return FAILED


def _say(kind: str, message: object) -> None:
    print(f"odl-afire: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError | ArithmeticError):
        return str(error)
    return f"{type(error).__name__}: {error} (set ODL_AFIRE_TRACEBACK=1 to see where)"


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Let a batch system's SIGTERM clear away unfinished files, as Ctrl-C does."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _demo(arguments: argparse.Namespace) -> None:
    from .experiments import demo

    demo.run(arguments.out, overwrite=arguments.force)


def _check(arguments: argparse.Namespace) -> None:
    from . import io, workflow

    print(workflow.describe(io.load_scan(arguments.scan)))


def _reconstruct(arguments: argparse.Namespace) -> int:
    from . import io, workflow

    scan = io.load_scan(arguments.scan)
    out = arguments.out or arguments.scan.with_name(f"{arguments.scan.stem}-images")
    with _connect(arguments.scheduler) as client:
        result = workflow.reconstruct_to(
            scan,
            out,
            formats=arguments.format or ["tiff"],
            vmi=arguments.vmi,
            vmi_unit=arguments.vmi_unit,
            maps=arguments.maps,
            client=client,
            overwrite=arguments.force,
            progress=not arguments.quiet,
        )
    print(f"{result.summary()}\nThe images, overview.png and record.json are in {out}")
    if failed := result.failed:
        index, message = next(iter(failed.items()))
        others = f" (and {len(failed) - 1} more: see record.json)" * (len(failed) > 1)
        _say("error", f"slice {index} failed{others}: {message}")
    return SOME_SLICES_FAILED if failed else 0


def _connect(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from error


def _refuse_earlier_results(arguments: argparse.Namespace, pattern: str) -> None:
    from .io.writers.atomic import refuse_existing

    refuse_existing(sorted(arguments.out.glob(pattern)), arguments.force)


def _benchmark(arguments: argparse.Namespace) -> None:
    _refuse_earlier_results(arguments, "benchmark*")
    from .experiments import benchmark

    benchmark.run(arguments.out, arguments.quick)


def _accuracy(arguments: argparse.Namespace) -> None:
    _refuse_earlier_results(arguments, "accuracy*")
    from .experiments import accuracy

    accuracy.run(arguments.out, arguments.data)


def _paper(arguments: argparse.Namespace) -> None:
    from .experiments import paper

    paper.run(arguments.names, arguments.out, arguments.quick, arguments.slice, arguments.trials)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        raise SystemExit(MISUSED)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> NoReturn:  # type: ignore
        from importlib import metadata

        print(f"odl-afire {metadata.version('odl-afire')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="odl-afire",
        description="Basis material images from multispectral CT scans.",
        epilog="Start with: odl-afire demo --out demo",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Callable, summary: str, out: bool = True) -> Callable:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=run)
        if out:
            optional = run is _reconstruct
            text = "output folder" + " (default: NAME-images beside NAME.toml)" * optional
            sub.add_argument("--out", type=Path, required=not optional, metavar="DIR", help=text)
            sub.add_argument("--force", action="store_true", help="replace earlier results")
        return sub.add_argument

    command("demo", _demo, "reconstruct a sample scan, and write its scan file as a template")

    add = command("check", _check, "say what is understood of a scan file", out=False)
    add("scan", type=Path, help="the scan file")

    add = command("reconstruct", _reconstruct, "reconstruct the scan that a scan file describes")
    add("scan", type=Path, help="the scan file")
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--vmi", type=float, metavar="KEV", help="energies of monoenergetic images", **many)
    add("--vmi-unit", choices=("HU", "1/cm"), default="HU", help="their unit (default: HU)")
    add("--maps", choices=("iodine", "vnc", "electron-density", "zeff"), help="other maps", **many)
    add("--format", choices=("tiff", "dicom", "npz", "zarr"), help="default: tiff", **many)
    add("--scheduler", metavar="ADDRESS", help="run the slices on this Dask scheduler")
    add("--quiet", action="store_true", help="show no progress")

    add = command("benchmark", _benchmark, "time the solver beside stock ODL")
    add("--quick", action="store_true", help="use small problems")

    add = command("accuracy", _accuracy, "score the reconstructions of scans with known truth")
    add("--data", type=Path, metavar="DIR", help="the folder of outside scans")

    add = command("paper", _paper, "run the paper's experiments, skipping finished ones", out=False)
    add("names", nargs="*", metavar="NAME", help="the experiments (default: all)")
    add("--out", type=Path, required=True, metavar="DIR", help="output folder")
    add("--quick", action="store_true", help="use small problems")
    add("--slice", type=Path, metavar="FILE", help="a patient slice to use as the truth")
    add("--trials", type=int, metavar="N", help="the number of random trials")
    return parser
