"""`reconstruct`: the best that this package can do with a scan, with no tuning."""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import odl

from ..operators import MultispectralTransform
from ..operators.elements import arrays
from ..projector.beam import Grid, beam_of
from ..projector.threads import quiet_blas
from . import diagnostics, equations, regularized
from .constraints import nearest_nonnegative
from .measurements import Measurements
from .newton import Callback, ReconstructionWarning
from .progress import Progress
from .regularized import Penalty, split_functional
from .result import Result, Status
from .volume_conservation import conserve_volume

#: Data that the operator fits to this relative residual have no noise to remove.
_EXACT_FIT = 2e-5


def reconstruct(
    op: MultispectralTransform,
    rhs: Any,
    *,
    regularization: Any = "auto",
    smoothing: float = 1.0,
    niter: int = 150,
    tol: float | None = None,
    callback: Callback | None = None,
    weights: Any = None,
    photons: Any = None,
    mask: Any = None,
    nonnegative: bool = False,
    support: Any = None,
    x0: Any = None,
    volume_conservation: bool = False,
) -> Result:
    """Reconstruct basis images from measured or simulated data.

    Parameters
    ----------
    op
        The forward model.
    rhs
        The data, -ln(I/I₀), one sinogram per spectrum. NaN and infinite rays are left out.
    regularization
        ``"auto"`` smooths jointly across the materials, keeps edges, and takes the strength from
        the data. A positive number is a strength, as in `Result.regularization`. ``0`` solves the
        equations as they are. An ODL functional on ``op.domain`` replaces the built-in penalty.
    smoothing
        A factor on the strength: 2 is smoother, 0.5 sharper.
    niter
        The most iterations to run.
    tol
        Stop when an iteration changes the images by less than this fraction. The default is 5e-4,
        or 1e-5 without regularisation. ``0`` runs all ``niter`` iterations.
    callback
        Called with the images after each iteration.
    weights
        For each scan, the rays' inverse variances. Zero leaves a ray out.
    photons
        Or, for each scan, the photons per ray in air. Like ``weights`` and ``mask``, each entry is
        a number, an array over the columns, or an array of the scan's shape.
    mask
        For each scan, True for the rays to leave out.
    nonnegative
        Keep all densities at or above zero. This suits a basis that contains the object's
        materials; in water and bone, fat needs negative bone.
    support
        An image that is True where the object may be. The rest is zero.
    x0
        Images to start from.
    volume_conservation
        Separate one more material than there are spectra, from their densities and the rule that
        they fill each pixel, except where air must. It takes three passes of ``niter`` each.

    Returns
    -------
    Result
        The images, and why the iteration stopped. A run that fails returns its best iterate, with
        ``converged`` false and a `ReconstructionWarning`.

    Examples
    --------
    >>> import odl_afire as af
    >>> space = odl.uniform_discr([-5, -5], [5, 5], (32, 32))
    >>> angles = [(np.arange(96) + shift) * np.pi / 96 for shift in (0, 0.5)]
    >>> rays = [af.ray_transform(space, af.parallel_geometry(each, 96, 0.15)) for each in angles]
    >>> spectra = [af.Spectrum.tube(80), af.Spectrum.tube(140, filters={"Cu": 1.0})]
    >>> materials = [af.Material.named("water"), af.Material.named("bone")]
    >>> K = af.MultispectralTransform(rays, spectra, materials)
    >>> truth = K.domain.element([odl.phantom.cuboid(space), 0.2 * odl.phantom.cuboid(space)])
    >>> result = reconstruct(K, K(truth))
    >>> result.converged, bool((result.images - truth).norm() < 1e-4 * truth.norm())
    (True, True)
    """
    _check_settings(op, regularization, smoothing, niter, tol)
    measured = Measurements.of(op, rhs, weights, photons, mask)
    implausible = diagnostics.implausible_data(measured)
    overfilled = [] if implausible else diagnostics.overfilled_scans(op, measured)
    region = _support(op, support, whole_grid=len(overfilled) == len(op.rays))
    choice = None if isinstance(regularization, str) else regularization
    penalty = Penalty(choice, smoothing, nonnegative, region)

    def solve(op: MultispectralTransform, measured: Measurements, start: Any) -> Result:
        return _solve(Progress(op, _start(op, start), niter, callback), measured, tol, penalty)

    with quiet_blas(), np.errstate(over="ignore", invalid="ignore"):
        if volume_conservation:
            if x0 is not None or isinstance(choice, odl.functionals.Functional):
                raise ValueError("volume_conservation takes neither x0 nor a functional")
            result = conserve_volume(op, measured, solve)
        else:
            result = solve(op, measured, x0)

    messages = list(implausible)
    if measured.not_finite:
        messages.append(f"left out {measured.not_finite} rays that are NaN or infinite")
    if overfilled:
        messages.append(
            f"the object overfills the detector in scans {overfilled}, so densities near the edge "
            "of the field of view are unreliable; check the flat field, or use a wider detector"
        )
    if implausible:
        result = replace(result, status=Status.IMPLAUSIBLE_DATA)
    else:
        messages += diagnostics.implausible_images(op, np.array(arrays(result.images)))
        if result.status != Status.MAX_ITERATIONS or niter >= 20:
            unexplained = diagnostics.unexplained_residual(measured, result.residuals[-1])
            if unexplained or not result.converged:
                unfiltered = [] if result.regularization else diagnostics.unfiltered_spectra(op)
                messages += unfiltered or unexplained
        if not result.converged and (tol != 0 or result.status != Status.MAX_ITERATIONS):
            messages.append(f"not converged ({result.status.value}). {result.advice}")
    for message in messages:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return replace(result, warnings=tuple(messages))


def _solve(
    progress: Progress, measured: Measurements, tol: float | None, penalty: Penalty
) -> Result:
    """Take Newton steps, and go on with regularisation unless they solve the problem."""

    def constrain(x: Any) -> None:
        for image in arrays(x):
            image *= penalty.support
        if penalty.nonnegative:
            progress.images = nearest_nonnegative(progress.images, op.mixing().matrix)

    def levelled_off(residuals: list[float]) -> bool:
        # Only with rays to spare does an exact fit show that the data have no noise.
        if penalty.choice is not None or not spare_rays:
            return len(residuals) >= min(3, progress.niter // 2)
        slow = len(residuals) > 2 and residuals[-1] > 0.7 * residuals[-2]
        return min(residuals) > _EXACT_FIT and (slow or len(residuals) >= progress.niter // 2)

    op, strength = progress.op, 0.0
    spare_rays = (
        sum(g.size - gaps.count for g, gaps in zip(measured.data, measured.gaps))
        > 1.5 * op.domain.size
    )
    constrain(progress.x)
    tight = equations.default_tolerance(op) if tol is None else tol
    if isinstance(penalty.choice, numbers.Real) and penalty.choice == 0:
        status = equations.solve_equations(progress, measured, tight, constrain)
    else:
        status = equations.solve_equations(progress, measured, tight, constrain, levelled_off)
        exact = min(progress.residuals) <= _EXACT_FIT and penalty.choice is None and spare_rays
        if not exact and progress.remaining and any(g.any() for g in measured.data):
            loose = regularized.DEFAULT_TOLERANCE if tol is None else tol
            start = progress.images
            status, strength = regularized.solve_regularized(progress, measured, loose, penalty)
            if not progress.residuals[-1] <= 1:  # Worse than images of zeros
                status, progress.images = Status.DIVERGED, start
        elif status == Status.STALLED:
            status = Status.MAX_ITERATIONS
    excluded, residuals = sum(gaps.count for gaps in measured.gaps), tuple(progress.residuals)
    return Result(
        progress.x, status, len(residuals), residuals, strength, excluded, (), op.materials
    )


def _check_settings(op: Any, regularization: Any, smoothing: float, niter: int, tol: Any) -> None:
    if not isinstance(op, MultispectralTransform):
        raise TypeError(
            f"expected a MultispectralTransform, got {type(op).__name__}; for other operators "
            "use simplified_newton or ODL's solvers"
        )
    if isinstance(regularization, odl.functionals.Functional):
        if regularization.domain != op.domain:
            raise ValueError(
                f"expected a functional on op.domain, not on {regularization.domain!r}"
            )
        split_functional(regularization)
    elif not (isinstance(regularization, str) and regularization == "auto") and not (
        isinstance(regularization, numbers.Real) and 0 <= float(regularization) < math.inf
    ):
        raise ValueError(
            "expected regularization to be 'auto', a number from 0 up, or an ODL functional, "
            f"got {regularization!r}"
        )
    if not 0 < smoothing < math.inf:
        raise ValueError(
            f"expected a positive smoothing, got {smoothing}; for none, regularization=0"
        )
    if not isinstance(niter, numbers.Integral) or niter < 1 or not (tol is None or tol >= 0):
        raise ValueError(
            f"expected a whole niter from 1 up and a tol from 0 up, got {niter} and {tol}"
        )


def _start(op: MultispectralTransform, x0: Any) -> Any:
    if x0 is None:
        return op.domain.zero()
    try:
        x = op.domain.element(x0).copy()
    except (TypeError, ValueError):
        raise ValueError(f"expected x0 to have the shape {op.domain.shape}") from None
    if not all(np.isfinite(image).all() for image in arrays(x)):
        raise ValueError("x0 has NaN or infinite values")
    return x


def _support(op: MultispectralTransform, support: Any, whole_grid: bool) -> np.ndarray:
    """The user's support or, if the object is inside it, the field of view."""
    space = op.domain[0]
    if support is not None:
        region = np.asarray(support.data if hasattr(support, "space") else support) != 0
        if region.shape != space.shape or not region.any():
            raise ValueError(
                f"expected support to be an image of shape {space.shape} that is True somewhere, "
                f"got shape {region.shape} with {np.count_nonzero(region)} pixels"
            )
        return region
    beams = [beam for ray in op.rays if (beam := beam_of(ray))]
    if whole_grid or len(beams) < len(op.rays):
        return np.ones(space.shape, bool)
    return np.logical_or.reduce([beam.field_of_view(Grid.of(space)) for beam in beams])
