"""The methods that the paper compares with AFIRE, on the same operators.

Each is called as ``method(op, x, rhs, niter, callback=None)``, and updates ``x`` in place.
"""

from .direct_decomposition import two_step
from .interpolation import intrpl
from .iterative_fbp import ifbp
from .kaczmarz import nkm
from .primal_dual import ncpd

__all__ = ["ifbp", "intrpl", "ncpd", "nkm", "two_step"]
