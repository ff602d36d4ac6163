"""The regularised problem that `reconstruct` solves for measured data."""

from ...solvers.functional_proximal import split_functional
from .adaptive import DEFAULT_TOLERANCE
from .stages import Penalty, sketch, solve_regularized

__all__ = ["DEFAULT_TOLERANCE", "Penalty", "sketch", "solve_regularized", "split_functional"]
