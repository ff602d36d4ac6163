"""A constant signal in every cell: a dark field that is too low, or radiation from the room."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...sinogram.measurements import Measurements
from ..effect import Effect, parameter, together_and_alone

#: Computed scatter errs by about this share. That error is not even, so to take a constant for it
#: would only move it about.
_SCATTER_ERROR = 0.25


@dataclass(frozen=True)
class StraySignal(Effect):
    """A ``share`` of the open beam's signal that no object can stop.

    The flat field has it too, so I/I₀ becomes I/I₀ (1 - share) + share.
    """

    share: float = parameter("of the open beam", 3e-5, -0.05, 0.2)

    cause = "stray_signal"
    remedy = "check the dark field and the collimation, or calibrate"

    @classmethod
    def candidates(cls, measured: Measurements) -> Sequence[Effect]:
        return together_and_alone(cls, measured)

    def left_by_calibration(self, measured: Measurements) -> float:
        return _SCATTER_ERROR * measured.removed_scatter

    def distort(self, measured: Measurements) -> Measurements:
        for q in self.acts_on(len(measured.data)):
            measured = measured.remapped(q, lambda light, _: light + self.share * (1 - light))
        return measured

    def restore(self, measured: Measurements) -> Measurements:
        return self.with_values([-self.share / (1 - self.share)]).distort(measured)

    def describe(self, measured: Measurements) -> str:
        return (
            f"a stray signal of {self.share:.2%} of the open beam, such as scatter or a dark field "
            f"that was not subtracted, reaches the detector in {self._where(measured)}"
        )
