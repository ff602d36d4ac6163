"""The forward model and its approximate inverses, as ODL operators."""

from .diagonal_rays import DiagonalRayTransform
from .inner_inverses import CGInverse, LBFGSInverse, PCGInverse, SIRTInverse
from .jacobian_inverses import RayJacobianInverse, afire_inverse
from .joint_tv import JointTV
from .misfit import WeightedMisfit
from .mixing import MaterialMixing
from .spectral_map import SpectralMap
from .transform import MultispectralTransform

__all__ = [
    "CGInverse",
    "DiagonalRayTransform",
    "JointTV",
    "LBFGSInverse",
    "MaterialMixing",
    "MultispectralTransform",
    "PCGInverse",
    "RayJacobianInverse",
    "SIRTInverse",
    "SpectralMap",
    "WeightedMisfit",
    "afire_inverse",
]
