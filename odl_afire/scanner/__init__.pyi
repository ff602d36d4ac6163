from .effect import Effect as Effect
from .effects.lag import Lag as Lag
from .effects.stray_signal import StraySignal as StraySignal
