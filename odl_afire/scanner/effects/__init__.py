"""The effects. To add one, write its file and list it here."""

from ..effect import Effect
from .lag import Lag
from .stray_signal import StraySignal

#: In the order in which they are undone: from the detector's output back to the source.
EFFECTS: list[type[Effect]] = [Lag, StraySignal]
