from .effect import Effect as Effect
from .effects.charge_sharing import ChargeSharing as ChargeSharing
from .effects.lag import Lag as Lag
from .effects.pile_up import PileUp as PileUp
from .effects.stray_signal import StraySignal as StraySignal
from .effects.thresholds import Thresholds as Thresholds
from .effects.uneven_thresholds import UnevenThresholds as UnevenThresholds
