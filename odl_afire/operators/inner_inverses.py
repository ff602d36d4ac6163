"""Approximate inverses of one ray transform: the paper's P⁺.

An inner inverse is any function from a ray transform to an operator the other way.
"""

from collections.abc import Callable
from typing import Any

import odl

from ..projector import fbp
from ..projector.threads import quiet_blas

InnerInverse = Callable[[odl.Operator], odl.Operator]


class IterativeInverse(odl.Operator):
    """A fixed number of steps towards the least-squares solution of ``ray(x) = y``, from zero."""

    def __init__(self, ray: odl.Operator, niter: int) -> None:
        if niter < 1:
            raise ValueError(f"expected at least one inner iteration, got niter={niter}")
        super().__init__(ray.range, ray.domain)
        self.ray, self.niter = ray, niter

    def _call(self, y: Any) -> Any:
        x = self.range.zero()
        # ODL's tolerances are absolute, and the residuals that arrive here become tiny.
        size = float(abs(y.data).max())
        if size != 0:
            with quiet_blas():
                self._solve(x, y / size)
        return size * x

    def _solve(self, x: Any, y: Any) -> None:
        raise NotImplementedError


class CGInverse(IterativeInverse):
    """Conjugate gradients on the normal equations, through ``odl.solvers``."""

    def __init__(self, ray: odl.Operator, niter: int = 20) -> None:
        super().__init__(ray, niter)

    def _solve(self, x: Any, y: Any) -> None:
        # In this form all of ODL's arithmetic is on images, which are smaller than sinograms.
        normal = self.ray.adjoint @ self.ray
        odl.solvers.conjugate_gradient(normal, x, self.ray.adjoint(y), self.niter)


class LBFGSInverse(IterativeInverse):
    """Limited-memory BFGS on the squared residual, through ``odl.solvers``."""

    def __init__(self, ray: odl.Operator, niter: int = 60, memory: int = 5) -> None:
        super().__init__(ray, niter)
        self.memory = memory

    def _solve(self, x: Any, y: Any) -> None:
        misfit = _LeastSquares(self.ray, y)
        odl.solvers.bfgs_method(
            misfit, x, misfit.exact_step, maxiter=self.niter, tol=1e-30, num_store=self.memory
        )


class _LeastSquares(odl.functionals.Functional):
    """½‖Px - y‖² along the path of a line-search method that starts at zero.

    ODL's default step diverges. The exact one needs PᵀP of the direction, which also moves the
    gradient along, so an iteration costs one projection and one back-projection.
    """

    def __init__(self, ray: odl.Operator, y: Any) -> None:
        super().__init__(ray.domain)
        self._ray, self._y, self._gradient = ray, y, -ray.adjoint(y)

    def _call(self, x: Any) -> float:
        return (self._ray(x) - self._y).norm() ** 2 / 2

    @property
    def gradient(self) -> odl.Operator:
        return odl.ConstantOperator(self._gradient)

    def exact_step(self, x: Any, direction: Any, dir_derivative: float) -> float:
        curved = self._ray.adjoint(self._ray(direction))
        curvature = float(direction.inner(curved))
        step = -float(dir_derivative) / curvature if curvature > 0 else 0.0
        self._gradient.lincomb(1, self._gradient, step, curved)
        return step


INNER_INVERSES: dict[str, InnerInverse] = {"fbp": fbp, "cg": CGInverse, "lbfgs": LBFGSInverse}


def inner_inverse(ray: odl.Operator, inner: str | InnerInverse) -> odl.Operator:
    """Build an inner inverse from its name or its function, and check that it fits."""
    make = INNER_INVERSES.get(inner) if isinstance(inner, str) else inner
    if not callable(make) or isinstance(make, odl.Operator):
        raise ValueError(
            f"expected inner to be one of {tuple(INNER_INVERSES)}, or a function from a ray "
            f"transform to an operator, got {inner!r}"
        )
    inverse = make(ray)
    if not isinstance(inverse, odl.Operator):
        raise TypeError(f"expected inner(ray) to be an odl.Operator, got {type(inverse).__name__}")
    if inverse.domain != ray.range or inverse.range != ray.domain:
        raise ValueError(
            "expected inner(ray) to map ray.range to ray.domain, got an operator from "
            f"{inverse.domain!r} to {inverse.range!r}"
        )
    return inverse
