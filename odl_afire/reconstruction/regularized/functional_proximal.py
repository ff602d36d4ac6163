"""The proximal map of a user's ODL functional, in the metric of the data."""

from typing import Any

import numpy as np
import odl
from odl.functionals import functional as combined

from ...operators.elements import arrays
from . import pixel_matrices as matrices
from .descent import Metric, Proximal

_INNER_ITERATIONS = 30


def functional_proximal(functional: Any, metric: Metric, nonnegative: bool) -> Proximal:
    """Solve the proximal problem by a few primal-dual steps, each call going on from the last.

    ODL's proximal maps take one step size, but the materials need a matrix of them. The functional
    is a sum of terms F(L f), each with a proximal map for F and, optionally, a linear L.
    """
    space = functional.domain
    terms = split_functional(functional)
    if nonnegative:
        terms += split_functional(odl.functionals.IndicatorNonnegativity(space))
    steps = metric.steps.astype(float)
    largest = float(np.einsum("dd...->...", steps).max())
    start = space.element(list(np.random.default_rng(0).normal(size=steps.shape[1:])))
    norms = [float(odl.power_method_opnorm(linear, start, maxiter=30)) for _, linear in terms]
    duals = [linear.range.zero() for _, linear in terms]

    def proximal(target: np.ndarray, scale: float) -> np.ndarray:
        def images(points: list[Any]) -> np.ndarray:
            pulls = (arrays(linear.adjoint(point)) for (_, linear), point in zip(terms, points))
            return target - scale * matrices.apply(steps, np.sum(list(pulls), axis=0))

        sizes = [0.9 / (len(terms) * scale * largest * (norm or 1.0) ** 2) for norm in norms]
        maps = [outer.proximal(1 / size) for (outer, _), size in zip(terms, sizes)]
        ahead = list(duals)
        for k in range(_INNER_ITERATIONS):
            x = space.element(list(images(ahead)))
            for t, (_, linear) in enumerate(terms):
                # Moreau's identity, so that the functional needs no convex conjugate.
                point = ahead[t] / sizes[t] + linear(x)
                updated = sizes[t] * (point - maps[t](point))
                ahead[t], duals[t] = updated + k / (k + 3) * (updated - duals[t]), updated
        result = images(duals)
        for outer, linear in terms:
            if isinstance(linear, odl.IdentityOperator):
                # A vanishing step moves nothing, except into a constraint, which is then exact.
                result = np.array(arrays(outer.proximal(1e-12)(space.element(list(result)))))
        return (result * metric.support).astype(np.float32)

    return proximal


def split_functional(functional: Any, factor: float = 1.0) -> list[tuple[Any, odl.Operator]]:
    """Write a functional as a sum of terms F(L f), or say why it cannot be used."""
    if isinstance(functional, combined.FunctionalLeftScalarMult):
        return split_functional(functional.functional, factor * float(functional.scalar))
    if isinstance(functional, combined.FunctionalSum):
        return split_functional(functional.left, factor) + split_functional(
            functional.right, factor
        )
    outer, linear = functional, odl.IdentityOperator(functional.domain)
    if isinstance(functional, combined.FunctionalComp) and functional.right.is_linear:
        outer, linear = functional.left, functional.right
    try:
        outer.proximal(1.0)
    except NotImplementedError:
        raise ValueError(
            "expected regularization to be a sum of functionals that have a proximal map, each "
            "alone or after a linear operator, such as 0.01 * GroupL1Norm(grad.range) @ grad; "
            f"got {type(functional).__name__}"
        ) from None
    return [(factor * outer, linear)]
