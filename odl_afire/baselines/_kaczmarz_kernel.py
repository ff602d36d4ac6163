"""The compiled part of the nonlinear Kaczmarz method.

It builds each ray's row of the projector as `ray_kernels.py` describes it: in every row
of pixels, a weighted pair on either side of the ray.
"""

import math
from typing import Any

import numpy as np

from ..projector.kernels.vectors import (
    Lanes,
    clip,
    exp2,
    floor,
    inlined,
    kernel,
    lanes,
    load,
    maximum,
    minimum,
    store,
)

WIDTH = 8
_VECTOR = lanes(WIDTH)
_STEPS = np.arange(float(WIDTH))
_LOG2_E = 1 / math.log(2)
#: A ray that only grazes a corner would turn its noise into a huge step. In pixel sides.
_SHORTEST_ROW = 0.5


@inlined
def _total(vector: Any, buffer: np.ndarray) -> float:
    store(buffer, 0, vector)
    total = 0.0
    for k in range(WIDTH):
        total += buffer[k]
    return total


@inlined
def _attenuate(
    paths: np.ndarray,
    log_weights: np.ndarray,
    attenuation: np.ndarray,
    terms: np.ndarray,
    slopes: np.ndarray,
    buffer: np.ndarray,
) -> float:
    """Return one ray's -ln(transmission), and write its gradient to ``slopes``."""
    materials, energies = attenuation.shape
    zero = load(_STEPS, 0, _VECTOR) * 0
    most = zero - np.inf
    for m in range(0, energies, WIDTH):
        exponent = load(log_weights, m, _VECTOR)
        for d in range(materials):
            exponent -= load(attenuation, d * energies + m, _VECTOR) * (paths[d] * _LOG2_E)
        store(terms, m, exponent)
        most = maximum(most, exponent)
    store(buffer, 0, most)
    largest, sums = buffer.max(), zero
    for m in range(0, energies, WIDTH):
        term = exp2(load(terms, m, _VECTOR) - largest)
        store(terms, m, term)
        sums += term
    total = _total(sums, buffer)
    for d in range(materials):
        sums = zero
        for m in range(0, energies, WIDTH):
            sums += load(terms, m, _VECTOR) * load(attenuation, d * energies + m, _VECTOR)
        slopes[d] = _total(sums, buffer) / total
    return -math.log(total) - largest / _LOG2_E


@kernel
def sweep_view(
    table: np.ndarray,
    pixel: Lanes,
    data: np.ndarray,
    relaxation: float,
    view_angle: float,
    fan_angles: np.ndarray,
    distances: np.ndarray,
    shape: tuple[int, int],
    sides: np.ndarray,
    corner: np.ndarray,
    joseph: bool,
    log_weights: np.ndarray,
    attenuation: np.ndarray,
) -> None:
    """Update ``table`` (x, y, materials), the images in a border of zeros, by one view's rays.

    ``sides`` are those of a pixel, and ``corner`` is the first pixel's centre, from the axis.
    """
    strides = table.shape[1] * len(pixel), len(pixel)
    size = max(shape) + WIDTH
    offsets, lefts, rights = np.empty(size, np.int32), np.empty(size), np.empty(size)
    paths, slopes = np.empty(len(pixel)), np.empty(len(pixel))
    terms, buffer = np.empty(attenuation.shape[1]), np.empty(WIDTH)
    for column in range(len(data)):
        angle = view_angle - fan_angles[column]
        normal = math.cos(angle), math.sin(angle)
        across = int(abs(normal[1]) * sides[1] > abs(normal[0]) * sides[0])
        along, width = 1 - across, shape[across]
        crossing = (distances[column] - normal[along] * corner[along]) / normal[across]
        start = (crossing - corner[across]) / sides[across] + 1
        drift = -normal[along] / normal[across] * sides[along] / sides[across]
        sharpness = 1.0 if joseph else 1 / max(abs(drift), 1e-6)
        length = sides[along] / abs(normal[across])

        slant = math.copysign(max(abs(drift), 1e-12), drift)
        borders = -start / slant, (width + 1 - start) / slant
        first = max(math.ceil(min(borders)), 0)
        rows = min(math.floor(max(borders)) + 1, shape[along]) - first
        squares = load(_STEPS, 0, _VECTOR) * 0
        for k in range(0, rows, WIDTH):
            steps = load(_STEPS, 0, _VECTOR) + k
            position = clip((steps + first) * drift + start, 0, width + 1)
            cell = floor(minimum(position, width))
            share = clip((position - cell - 0.5) * sharpness + 0.5, 0, 1)
            present = clip(rows - steps, 0, 1) * length
            left = (1 - share) * minimum(cell, 1) * present
            right = share * minimum(width - cell, 1) * present
            store(offsets, k, (steps + (first + 1)) * strides[along] + cell * strides[across])
            store(lefts, k, left)
            store(rights, k, right)
            squares += left * left + right * right
        row_norm = _total(squares, buffer)
        if row_norm < (_SHORTEST_ROW * sides[along]) ** 2:
            continue

        step, count = strides[across], np.uint64(rows)
        on_left = on_right = load(table, 0, pixel)
        for i in range(count):
            on_left += load(table, offsets[i], pixel) * lefts[i]
            on_right += load(table, offsets[i] + step, pixel) * rights[i]
        store(paths, 0, on_left + on_right)
        spectrum = log_weights[column % len(log_weights)]
        residual = data[column] - _attenuate(paths, spectrum, attenuation, terms, slopes, buffer)
        slope_norm = 0.0
        for slope in slopes:
            slope_norm += slope**2
        change = load(slopes, 0, pixel) * (relaxation * residual / (slope_norm * row_norm))
        for i in range(count):
            at = offsets[i]
            store(table, at, load(table, at, pixel) + change * lefts[i])
            store(table, at + step, load(table, at + step, pixel) + change * rights[i])
