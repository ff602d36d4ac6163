"""The forward model and its approximate inverses, as ODL operators."""

from .diagonal_rays import DiagonalRayTransform
from .inner_inverses import CGInverse, LBFGSInverse, PCGInverse, SIRTInverse
from .jacobian_inverses import RayJacobianInverse, afire_inverse
from .mixing import MaterialMixing
from .spectral_map import SpectralMap
from .transform import MultispectralTransform

__all__ = [
    "CGInverse",
    "DiagonalRayTransform",
    "LBFGSInverse",
    "MaterialMixing",
    "MultispectralTransform",
    "PCGInverse",
    "RayJacobianInverse",
    "SIRTInverse",
    "SpectralMap",
    "afire_inverse",
]
