"""The effects. To add one, write its file and list it here."""

from ..effect import Effect
from .alignment import Offset, Slant, Tilt
from .cell_response import CellResponse
from .charge_sharing import ChargeSharing
from .creep import Creep
from .drift import Afterglow, Drift
from .feed import Feed
from .filtration import Bowtie, ExtraFilter
from .lag import Lag
from .missing_material import MissingMaterial
from .module_gaps import ModuleGaps
from .pile_up import PileUp
from .saturation import Saturation
from .scatter import Scatter
from .stray_signal import StraySignal
from .thresholds import Thresholds
from .uneven_thresholds import UnevenThresholds

#: In the order in which they are undone: from the detector's output back to the source.
EFFECTS: list[type[Effect]] = [
    UnevenThresholds,
    PileUp,
    CellResponse,
    Saturation,
    Lag,
    Afterglow,
    StraySignal,
    Scatter,
    Drift,
    Creep,
    Offset,
    Tilt,
    Slant,
    ModuleGaps,
    Feed,
    Thresholds,
    ChargeSharing,
    MissingMaterial,
    ExtraFilter,
    Bowtie,
]
