"""A bar that shows the share of the work that is done, and the time that is left."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tqdm import tqdm

_FORMAT = "{desc:24}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
#: The share of a solve that is over at its first iteration, and the iterations that it may take.
_FIRST_ITERATION, _USUAL_ITERATIONS = 0.35, 10


def progress_bar(wanted: bool, *arguments: Any, **options: Any) -> tqdm:
    """Make a bar that shows only on a terminal."""
    return tqdm(*arguments, disable=None if wanted else True, **options)


class Progress:
    """Counts work in estimated seconds. The time left is what remains, at the pace so far.

    Work that an earlier run has `done` fills the bar, but does not count towards the pace.
    """

    def __init__(self, wanted: bool, total: float, done: float = 0.0) -> None:
        layout = {"bar_format": _FORMAT, "smoothing": 0, "miniters": 0}
        self._bar = progress_bar(wanted, total=total, initial=min(done, total), **layout)
        self._done, self._total = done, total
        self._iterations, self._usual = 0, _USUAL_ITERATIONS

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def say(self, stage: str) -> None:
        """Name what is being done."""
        self._bar.set_description_str(stage)

    def advance(self, seconds: float) -> None:
        """Count a task as finished."""
        self._done += seconds
        self._iterations, self._usual = 0, self._iterations or self._usual
        self._show(self._done)

    def iterations(self, seconds: float) -> Callable[[Any], None] | None:
        """A callback that moves the bar within one solve, which it expects to go as the last."""

        def tick(images: Any) -> None:
            self._iterations += 1
            share = self._iterations / max(self._usual + 1, self._iterations + 2)
            self._show(self._done + seconds * (_FIRST_ITERATION + (1 - _FIRST_ITERATION) * share))

        return None if self._bar.disable else tick

    def _show(self, seconds: float) -> None:
        self._bar.update(max(min(seconds, self._total * (1 - 1e-12)) - self._bar.n, 0))
