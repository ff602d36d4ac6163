"""A calibration for other bins of the same detector: coarser, finer, or only some."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..scanner.effect import Effect
from .channel import CalibratedChannel
from .scanner import Calibration


@dataclass(frozen=True)
class Cells:
    """A row of `count` bins. The first one's edge and their width are in calibrated cells."""

    first: float
    step: float
    count: int

    def means(self, values: np.ndarray, axis: int = 0, extend: bool = False) -> np.ndarray:
        """Average interpolated values over each bin. Ends stay level, unless they `extend`."""
        values, samples = np.moveaxis(values, axis, 0), math.ceil(self.step)
        places = self.first - 0.5 + (np.arange(self.count * samples) + 0.5) * self.step / samples
        before = np.clip(np.floor(places).astype(int), 0, len(values) - 2)
        share = places - before if extend else np.clip(places - before, 0, 1)
        share = share.reshape(-1, *[1] * (values.ndim - 1))
        fine = (1 - share) * values[before] + share * values[before + 1]
        return np.moveaxis(fine.reshape(self.count, samples, *fine.shape[1:]).mean(axis=1), 0, axis)


def on_cells(calibration: Calibration, cells: Sequence[Sequence[Cells]]) -> Calibration:
    """Bring a calibration to other `cells`: for each channel its columns, and any rows."""
    pairs = zip(calibration.channels, cells, strict=True)
    channels = tuple(_channel(channel, axes) for channel, axes in pairs)
    effects = tuple(_effect(effect, calibration, cells) for effect in calibration.effects)
    return replace(calibration, channels=channels, effects=effects)


def _channel(channel: CalibratedChannel, axes: Sequence[Cells]) -> CalibratedChannel:
    def resampled(array: np.ndarray) -> np.ndarray:
        for axis, cells in enumerate(axes[: array.ndim - 1]):
            array = cells.means(array, axis) if array.shape[axis] > 1 else array
        return array

    rig, unread = channel.rig, channel.unread_rows
    # The widths of the scatter and the glare were fitted as shares of the whole field's radius.
    rig = replace(rig, distances=axes[0].means(rig.distances, extend=True), whole_radius=rig.radius)
    for rows in axes[1:]:
        beyond = len(rig.rows) - rows.first - rows.count * rows.step
        unread = max(unread[0] + rows.first, 0) / rows.step, max(unread[1] + beyond, 0) / rows.step
        rig = replace(rig, rows=rows.means(rig.rows, extend=True))
    spectrum, flat = channel.spectrum.rearranged(resampled), axes[0].means(channel.flat)
    return replace(channel, rig=rig, spectrum=spectrum, flat=flat, unread_rows=unread)


def _effect(effect: Effect, calibration: Calibration, cells: Sequence[Sequence[Cells]]) -> Effect:
    """Values that belong to single cells can be joined, but not divided or interpolated."""
    if effect.binned(2, 1) is effect:
        return effect
    columns, *rows = cells[0]
    whole = len(calibration.channels[0].rig.distances)
    is_plain = (
        all(list(each) == list(cells[0]) for each in cells)
        and all(axis.first % 1 == axis.step % 1 == 0 for axis in cells[0])
        and (columns.first, columns.count) == (0, whole // columns.step)
    )
    if not is_plain:
        raise ValueError(
            f"it has the {effect.cause.replace('_', ' ')} of each cell, which cannot be brought to "
            "these bins; calibrate with this scan's crop and binning"
        )
    for band in rows:
        kept = slice(int(band.first), int(band.first + band.count * band.step))
        effect = effect.cropped([kept] * len(cells))
    return effect.binned(int(columns.step), int(rows[0].step) if rows else 1)
