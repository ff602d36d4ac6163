"""A line on the terminal that says what a command is doing, and for how long it has run."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_REDRAWS = 0.5


class _StepHandler(logging.Handler):
    def __init__(self, line: tqdm) -> None:
        super().__init__(logging.INFO)
        self._line = line

    def emit(self, record: logging.LogRecord) -> None:
        self._line.set_description_str(record.getMessage())


@contextmanager
def status_line(first_step: str) -> Iterator[None]:
    """Show each step that the package logs, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    line = tqdm(desc=first_step, bar_format="{elapsed} {desc}", leave=False)
    logger, handler, done = logging.getLogger("odl_afire"), _StepHandler(line), threading.Event()
    level, show = logger.level, warnings.showwarning

    def show_above(*arguments: Any, **options: Any) -> None:
        with tqdm.external_write_mode(sys.stderr):
            show(*arguments, **options)

    def keep_time() -> None:
        while not done.wait(_SECONDS_BETWEEN_REDRAWS):
            line.refresh()

    clock = threading.Thread(target=keep_time, daemon=True)
    clock.start()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    warnings.showwarning = show_above
    try:
        yield
    finally:
        done.set()
        clock.join()
        warnings.showwarning = show
        logger.setLevel(level)
        logger.removeHandler(handler)
        line.close()
