"""The compiled inner loop of joint total variation, on images of any dimension.

Arrays are laid out as (rows, ..., last axis), and the innermost loops run along the last axis so
that they vectorise. ``neighbours[axis, 0 or 1, row]`` is the row before or after along one of
the other axes, or -1.
"""

import numpy as np

from ...projector.vectors import kernel


@kernel
def images_from_fluxes(
    start: int,
    stop: int,
    target: np.ndarray,
    steps: np.ndarray,
    fluxes: np.ndarray,
    neighbours: np.ndarray,
    pushes: np.ndarray,
    push_steps: np.ndarray,
    images: np.ndarray,
) -> None:
    """Set ``images = target + steps · (div fluxes + pushes)``, and update the pushes, if any.

    The pushes are the multipliers that keep the images from going negative.
    """
    axes, materials, length = fluxes.shape[1:]
    force = np.empty((materials, length), np.float32)
    for row in range(start, stop):
        for d in range(materials):
            along = fluxes[row, axes - 1, d]
            force[d, 0] = along[0]
            for k in range(length - 1):
                force[d, k + 1] = along[k + 1] - along[k]
            for axis in range(axes - 1):
                before = neighbours[axis, 0, row]
                for k in range(length):
                    force[d, k] += fluxes[row, axis, d, k]
                if before >= 0:
                    for k in range(length):
                        force[d, k] -= fluxes[before, axis, d, k]
            if len(pushes):
                for k in range(length):
                    force[d, k] += pushes[row, d, k]
        for d in range(materials):
            for k in range(length):
                images[row, d, k] = target[row, d, k]
            for e in range(materials):
                for k in range(length):
                    images[row, d, k] += steps[row, d, e, k] * force[e, k]
            if len(pushes):
                for k in range(length):
                    push = pushes[row, d, k] - push_steps[row, d, k] * images[row, d, k]
                    pushes[row, d, k] = max(push, np.float32(0))


@kernel
def fluxes_from_images(
    start: int,
    stop: int,
    images: np.ndarray,
    weights: np.ndarray,
    dual_steps: np.ndarray,
    neighbours: np.ndarray,
    axis_scales: np.ndarray,
    momentum: np.float32,
    duals: np.ndarray,
    ahead: np.ndarray,
    fluxes: np.ndarray,
) -> None:
    """Take an accelerated, projected ascent step on the duals. Set fluxes = weightsᵀ duals."""
    axes, materials, length = fluxes.shape[1:]
    jumps, shrink = np.zeros((materials, length), np.float32), np.empty(length, np.float32)
    one = np.float32(1)
    for row in range(start, stop):
        shrink[:] = 0
        for axis in range(axes):
            for d in range(materials):
                here = images[row, d]
                if axis == axes - 1:
                    for k in range(length - 1):
                        jumps[d, k] = (here[k + 1] - here[k]) * axis_scales[axis]
                    jumps[d, length - 1] = 0
                else:
                    after = neighbours[axis, 1, row]
                    there = images[after if after >= 0 else row, d]
                    for k in range(length):
                        jumps[d, k] = (there[k] - here[k]) * axis_scales[axis]
            for d in range(materials):
                dual = ahead[row, axis, d]
                for e in range(materials):
                    for k in range(length):
                        dual[k] += dual_steps[row, k] * weights[row, d, e, k] * jumps[e, k]
                for k in range(length):
                    shrink[k] += dual[k] * dual[k]
        for k in range(length):
            shrink[k] = one / np.sqrt(max(shrink[k], one))
        for axis in range(axes):
            for d in range(materials):
                dual, previous = ahead[row, axis, d], duals[row, axis, d]
                for k in range(length):
                    projected = dual[k] * shrink[k]
                    dual[k] = projected + momentum * (projected - previous[k])
                    previous[k] = projected
            for d in range(materials):
                flux = fluxes[row, axis, d]
                flux[:] = 0
                for e in range(materials):
                    for k in range(length):
                        flux[k] += (
                            weights[row, e, d, k] * ahead[row, axis, e, k] * axis_scales[axis]
                        )
