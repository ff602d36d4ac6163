"""Conjugate rays: the two measurements of one line, in opposite directions, that a turn makes."""

from dataclasses import dataclass, replace

import numpy as np

from ..projector.geometry.beam import Beam


@dataclass(frozen=True)
class Fan:
    """The fan angles of evenly spaced columns, wherever on them the central ray falls.

    A ray is given by its view's angle and by ``u``, its distance in columns from the central ray.
    Its conjugate is at ``-u``, in the view that is `apart` from its own.

    Attributes
    ----------
    step
        From column to column: of the fan angle on a curved detector, and of its tangent on a flat
        one. It is zero in a parallel beam.

    Examples
    --------
    >>> fan = Fan(np.radians(1), is_curved=True)
    >>> round(float(np.degrees(fan.apart(10))))
    160
    """

    step: float
    is_curved: bool

    @classmethod
    def of(cls, beam: Beam, is_curved: bool) -> "Fan":
        """That of a 2D scan, or of the middle row of a 3D one."""
        ends = beam.fan_angles[[0, -1]]
        return cls(np.diff(ends if is_curved else np.tan(ends))[0] / (beam.shape[1] - 1), is_curved)

    def mirrored(self) -> "Fan":
        """The same for a scan that turns the other way."""
        return replace(self, step=-self.step)

    def angle(self, u: np.ndarray) -> np.ndarray:
        """The rays' fan angles."""
        return self.step * u if self.is_curved else np.arctan(self.step * u)

    def apart(self, u: np.ndarray) -> np.ndarray:
        """How far the scanner turns from each ray to its conjugate."""
        return np.pi - 2 * self.angle(u)

    def climb(self, u: np.ndarray) -> np.ndarray:
        """In a helix, how much lower on the detector the conjugate is, per rise of the source.

        Both rays then lie in one upright plane and cross half way, and so measure nearly the same.
        Heights on the detector are scaled to the axis.
        """
        return np.cos(self.angle(u)) ** (-1 if self.is_curved else -2)
