"""The effects. To add one, write its file and list it here."""

from ..effect import Effect
from .cell_response import CellResponse
from .charge_sharing import ChargeSharing
from .lag import Lag
from .pile_up import PileUp
from .stray_signal import StraySignal
from .thresholds import Thresholds
from .uneven_thresholds import UnevenThresholds

#: In the order in which they are undone: from the detector's output back to the source.
EFFECTS: list[type[Effect]] = [
    UnevenThresholds,
    PileUp,
    CellResponse,
    Lag,
    StraySignal,
    Thresholds,
    ChargeSharing,
]
