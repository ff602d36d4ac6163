"""Water, bone and aluminium as yardsticks, without loading the tables of elements."""

import numpy as np
from numpy.typing import ArrayLike

_KEV = [1, 2, 5, 10, 15, 20, 25, 30, 35, 40, 50, 60, 80, 100, 150, 200, 400, 800]
_WATER = [4074, 617.3, 42.59, 5.33, 1.673, 0.8098, 0.5083, 0.3756, 0.3075, 0.2683, 0.2269]
_WATER += [0.2059, 0.1837, 0.1707, 0.1505, 0.137, 0.1061, 0.07866]
_BONE = [3775, 586.7, 191.7, 28.51, 9.032, 4.001, 2.158, 1.331, 0.9061, 0.6655, 0.4242]
_BONE += [0.3148, 0.2229, 0.1855, 0.148, 0.1309, 0.09908, 0.07308]
_ALUMINIUM = [4000, 2263, 193.4, 26.23, 7.955, 3.441, 1.84, 1.128, 0.77, 0.5685, 0.3681]
_ALUMINIUM += [0.2778, 0.2018, 0.1704, 0.1378, 0.1223, 0.09276, 0.06841]
_BONE_DENSITY, _ALUMINIUM_DENSITY = 1.92, 2.699


def water(energies: ArrayLike) -> np.ndarray:
    """The attenuation of water in 1/cm, to 1% from 20 to 800 keV."""
    return _interpolated(energies, _WATER)


def bone(energies: ArrayLike) -> np.ndarray:
    """The attenuation of cortical bone in 1/cm, to 2% from 20 to 800 keV."""
    return _BONE_DENSITY * _interpolated(energies, _BONE)


def aluminium(energies: ArrayLike) -> np.ndarray:
    """The attenuation of aluminium in 1/cm, to 2% from 10 to 800 keV."""
    return _ALUMINIUM_DENSITY * _interpolated(energies, _ALUMINIUM)


def _interpolated(energies: ArrayLike, table: list) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(np.log(_KEV), np.log(table))
    return np.exp(curve(np.log(np.clip(energies, _KEV[0], _KEV[-1]))))
