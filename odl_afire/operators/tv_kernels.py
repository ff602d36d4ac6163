"""The compiled inner loops of joint total variation, on images of any dimension.

Arrays end in (rows, last axis), and the innermost loops run along the last axis so that they
vectorise. ``neighbours[axis, 0 or 1, row]`` is the row before or after along one of the other
axes, or -1. ``weights`` is (D, D, ...), and the duals are (axes, D, ...).
"""

import numpy as np

from ..projector.kernels.vectors import inlined, kernel


@inlined
def _jumps(
    images: np.ndarray, neighbours: np.ndarray, axis: int, row: int, scale: float, out: np.ndarray
) -> None:
    """The scaled differences to the next pixels along one axis, which are zero at its end."""
    length = images.shape[2]
    for d in range(len(images)):
        here, jump = images[d, row], out[d]
        if axis == len(neighbours):
            there = here[1:]
            for k in range(length - 1):
                jump[k] = (there[k] - here[k]) * scale
            jump[length - 1] = 0
        else:
            after = neighbours[axis, 1, row]
            there = images[d, after if after >= 0 else row]
            for k in range(length):
                jump[k] = (there[k] - here[k]) * scale


@kernel
def variation(
    start: int,
    stop: int,
    images: np.ndarray,
    weights: np.ndarray,
    neighbours: np.ndarray,
    scales: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum the lengths of the weighted jumps in each row."""
    materials, _, length = images.shape
    jumps = np.empty((materials, length), images.dtype)
    mixed, squares = np.empty(length, images.dtype), np.empty(length, images.dtype)
    for row in range(start, stop):
        squares[:] = 0
        for axis in range(len(scales)):
            _jumps(images, neighbours, axis, row, scales[axis], jumps)
            for d in range(materials):
                mixed[:] = 0
                for e in range(materials):
                    for k in range(length):
                        mixed[k] += weights[d, e, row, k] * jumps[e, k]
                for k in range(length):
                    squares[k] += mixed[k] * mixed[k]
        for k in range(length):
            squares[k] = np.sqrt(squares[k])
        total = 0.0
        for k in range(length):
            total += squares[k]
        sums[row] = total


@kernel
def images_from_duals(
    start: int,
    stop: int,
    target: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    duals: np.ndarray,
    neighbours: np.ndarray,
    scales: np.ndarray,
    pushes: np.ndarray,
    push_steps: np.ndarray,
    images: np.ndarray,
) -> None:
    """Set ``images = target + steps · (div weightsᵀ duals + pushes)``, and update any pushes.

    The pushes are the multipliers that keep the images from going negative.
    """
    axes, materials, _, length = duals.shape
    force, flux = np.empty((materials, length), images.dtype), np.zeros(length + 1, images.dtype)
    along = flux[1:]
    for row in range(start, stop):
        for d in range(materials):
            total = force[d]
            along[:] = 0
            for e in range(materials):
                for k in range(length):
                    along[k] += weights[e, d, row, k] * duals[axes - 1, e, row, k]
            scale = scales[axes - 1]
            for k in range(length):
                total[k] = (along[k] - flux[k]) * scale
            for axis in range(axes - 1):
                before, scale = max(neighbours[axis, 0, row], 0), scales[axis]
                inflow = scale if neighbours[axis, 0, row] >= 0 else scale - scale
                for e in range(materials):
                    for k in range(length):
                        total[k] += (
                            weights[e, d, row, k] * duals[axis, e, row, k] * scale
                            - weights[e, d, before, k] * duals[axis, e, before, k] * inflow
                        )
            if len(pushes):
                for k in range(length):
                    total[k] += pushes[d, row, k]
        for d in range(materials):
            image = images[d, row]
            for k in range(length):
                image[k] = target[d, row, k] + steps[d, 0, row, k] * force[0, k]
            for e in range(1, materials):
                for k in range(length):
                    image[k] += steps[d, e, row, k] * force[e, k]
            if len(pushes):
                for k in range(length):
                    pushes[d, row, k] = max(pushes[d, row, k] - push_steps[d, row, k] * image[k], 0)


@kernel
def duals_from_images(
    start: int,
    stop: int,
    images: np.ndarray,
    weights: np.ndarray,
    dual_steps: np.ndarray,
    neighbours: np.ndarray,
    scales: np.ndarray,
    momentum: float,
    duals: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Take an accelerated ascent step on the duals, and keep them in each pixel's unit ball."""
    axes, materials, _, length = duals.shape
    jumps, shrink = np.empty((materials, length), images.dtype), np.empty(length, images.dtype)
    one = np.ones(1, images.dtype)[0]
    for row in range(start, stop):
        shrink[:] = 0
        for axis in range(axes):
            _jumps(images, neighbours, axis, row, scales[axis], jumps)
            for d in range(materials):
                dual = ahead[axis, d, row]
                for e in range(materials):
                    for k in range(length):
                        dual[k] += dual_steps[row, k] * weights[d, e, row, k] * jumps[e, k]
                for k in range(length):
                    shrink[k] += dual[k] * dual[k]
        for k in range(length):
            shrink[k] = one / np.sqrt(max(shrink[k], one))
        for axis in range(axes):
            for d in range(materials):
                dual, previous = ahead[axis, d, row], duals[axis, d, row]
                for k in range(length):
                    projected = dual[k] * shrink[k]
                    dual[k] = projected + momentum * (projected - previous[k])
                    previous[k] = projected
