"""Pulse pile-up in a photon-counting detector."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...operators.pile_up import PiledCounts
from ...operators.transform import energy_bins, required_bins
from ...physics.pile_up import DeadTime
from ...sinogram.measurements import Measurements
from ..effect import Effect, parameter
from .counts import open_beam, remapped_together


@dataclass(frozen=True)
class PileUp(Effect):
    """Counts are lost, and move to higher bins, as in `PulsePileUp`. It acts on all the bins.

    The ``load`` is the rate of pulses times the dead time, in the brightest part of the open beam.
    Elsewhere it follows the ``photons``, if they are given.
    """

    load: float = parameter("pulses per dead time", 0.002, 0, 0.6)
    paralysable: float = field(default=0.0, kw_only=True)
    overlap: float = field(default=0.5, kw_only=True)

    cause = "pile_up"
    remedy = "lower the tube's current, or calibrate on slabs"

    @classmethod
    def candidates(cls, measured: Measurements) -> Sequence[Effect]:
        return [cls()] if energy_bins(measured.op) else []

    def distort(self, measured: Measurements) -> Measurements:
        if not self.load:
            return measured
        return remapped_together(measured, self._counts(measured).distorted)

    def restore(self, measured: Measurements) -> Measurements:
        if not self.load:
            return measured
        return remapped_together(measured, self._counts(measured).restored)

    def describe(self, measured: Measurements) -> str:
        lost = 1 - sum(self._dead_time.chances(np.array(self.load)))
        return (
            f"pulses pile up in the detector: it loses {lost:.1%} of them in the open beam, and "
            "counts others in too high a bin"
        )

    @property
    def _dead_time(self) -> DeadTime:
        return DeadTime(self.paralysable, self.overlap)

    def _counts(self, measured: Measurements) -> PiledCounts:
        bins, cells = required_bins(measured.op, "pile-up"), measured.data[0].shape[1:]
        # The flat field has lost counts too, and more of them where it is brighter.
        seen, rate = open_beam(measured), np.linspace(0, 1.5, 64)
        kept = rate * sum(self._dead_time.chances(self.load * rate))
        shares = np.interp(seen * np.interp(1, rate, kept), np.maximum.accumulate(kept), rate)
        return PiledCounts(bins, cells, self.load * shares, self._dead_time)
