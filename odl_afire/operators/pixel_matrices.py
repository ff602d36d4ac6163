"""A small matrix in every pixel, stored as (D, D, ...).

NumPy's batched routines call LAPACK once per pixel, which is slower than these loops over D.
"""

import numpy as np


def apply(matrices: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Multiply each pixel's vector of materials by its matrix."""
    return np.einsum("de...,e...->d...", matrices, images)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply the matrices pixel by pixel."""
    return np.einsum("de...,ef...->df...", left, right)


def transposed(matrices: np.ndarray) -> np.ndarray:
    """Transpose each matrix."""
    return matrices.swapaxes(0, 1)


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """The lower triangular L with L Lᵀ equal to each positive definite matrix."""
    lower = np.zeros_like(matrices)
    for d in range(len(matrices)):
        for e in range(d + 1):
            rest = matrices[d, e] - np.sum(lower[d, :e] * lower[e, :e], axis=0)
            # The floor is for rounding in a nearly singular matrix.
            lower[d, e] = (
                rest / lower[e, e] if e < d else np.maximum(rest, 1e-7 * matrices[d, d]) ** 0.5
            )
    return lower


def inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    """Invert each lower triangular matrix."""
    inverse = np.zeros_like(lower)
    for d in range(len(lower)):
        inverse[d, d] = 1 / lower[d, d]
        for e in range(d):
            inverse[d, e] = -np.sum(lower[d, e:d] * inverse[e:d, e], axis=0) * inverse[d, d]
    return inverse
