"""What is fitted for each channel, what is expected of it, and how far it may go."""

from typing import NamedTuple

import numpy as np

#: The bowtie's free profile rises in this many smooth steps from the axis outwards.
STEPS = 10


class Unknown(NamedTuple):
    """A fitted number.

    It is expected within ``spread`` of ``usual``, and within ``between`` of its value in the other
    channels, unless the data say otherwise.
    One with an ``option`` stays at ``usual`` unless the data call for that option.
    """

    usual: float
    spread: float
    low: float
    high: float
    between: float = np.inf
    option: str = ""


#: Filters are in mm, and add to those of the guess.
UNKNOWNS = {
    "aluminium": Unknown(0, 4, -np.inf, 15, between=0.4),
    "copper": Unknown(0, 0.3, 0, 2, between=0.03),
    # A steep or worn anode filters its own beam, and more so towards one end of the detector.
    "tungsten": Unknown(0, 0.02, 0, 0.1, between=0.003),
    # A filter that only one channel has, as the high voltage often does.
    "own copper": Unknown(0, 1, 0, 6, option="filter"),
    "own tin": Unknown(0, 0.5, 0, 2, option="filter"),
    "heel": Unknown(0, 0.5, -4, 4, between=0.1, option="heel"),
    # The bowtie that the flat field shows, as a factor on the aluminium that would explain it.
    "bowtie": Unknown(0, 1, 0, 1.6, between=0.02),
    "bowtie squared": Unknown(0, 0.03, -0.3, 0.3, between=0.02),
    "bowtie of carbon": Unknown(0, 0.3, 0, 4, between=0.03),
    **{f"step {k}": Unknown(0, 8, 0, 30, 0.05, "bowtie") for k in range(STEPS)},
    # The share by which ripple or slow switching lowers the voltage.
    "sag": Unknown(0, 0.02, -0.04, 0.15),
    # Models of a tube differ by about this much. More is a wrong voltage or a wrong detector.
    "slight slope": Unknown(0, 0.3, -1, 1),
    "slight bend": Unknown(0, 1, -3, 3),
    "slope": Unknown(0, 1.5, -4, 4, option="shape"),
    "bend": Unknown(0, 4, -10, 10, option="shape"),
    # The inverse of the scintillator's g/cm², and the share of it that is GOS and not CsI.
    "thinness": Unknown(0, 4, 0.02, 25, between=0.03),
    "gadolinium": Unknown(0.5, 0.5, 0, 1, between=0.01),
    "level": Unknown(0, 0.02, -0.7, 0.7),
    "scatter": Unknown(0, 5, 0, 100, option="scatter"),
    "peak": Unknown(1, 0.4, 0, 10, between=0.05),
    "wide": Unknown(0.5, 0.4, 0, 1, between=0.1),
    # The logarithm of a factor on the widths of the glare.
    "glare width": Unknown(0, 0.3, -0.7, 0.7, 0.02, "glare"),
    "glare 0": Unknown(0, 0.04, 0, 0.2, 0.006, "glare"),
    "glare 1": Unknown(0, 0.04, 0, 0.2, 0.006, "glare"),
    # Little spreads across the whole detector. More than this is a stray signal.
    "glare 2": Unknown(0, 0.01, 0, 0.03, 0.006, "glare"),
}
#: Where each is in a channel's vector.
AT = {name: k for k, name in enumerate(UNKNOWNS)}
#: The spectrum's logarithm is linear in these.
FILTERS = slice(0, AT["thinness"])
BOWTIE_STEPS = slice(AT["step 0"], AT["step 0"] + STEPS)
GLARE = slice(AT["glare 0"], None)


def scatter_shares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors on the simulated scatter's parts, and their slopes in its three unknowns."""
    scale, peak, wide = values[AT["scatter"] : AT["wide"] + 1]
    mix = np.array([peak * (1 - wide), peak * wide, 1])
    slopes = [[*mix], [scale * (1 - wide), scale * wide, 0], [-scale * peak, scale * peak, 0]]
    return scale * mix, np.transpose(slopes)
