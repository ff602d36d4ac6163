"""A reconstruction at a glance: its images, how it converged, and what it left unexplained."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..physics import Material
from ._images import basis_images
from .maps import monoenergetic
from .plots import Extent, extent_of, plot_image, window_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], Any]

_PANEL_INCHES = (4.7, 3.6)
_TISSUE_WINDOW = (-500.0, 500.0)
#: An object whose bulk is within so many HU of water is shown in a window for tissue.
LIKE_WATER = 200.0
# A basis image that stays below this, in g/cm³, is a contrast agent and reads better in mg/ml.
_DILUTE = 0.2


@dataclass(frozen=True)
class Cut:
    """The basis images on one plane, as (materials, first axis, second axis)."""

    densities: np.ndarray
    axes: str = "xy"


def plot_overview(
    images: Any,
    materials: Sequence[Material],
    *,
    residuals: Sequence[float] = (),
    extent: Extent | None = None,
    energies: Sequence[float] = (60, 100),
    title: str | None = None,
    residual_maps: Sequence[np.ndarray] = (),
) -> Figure:
    """Draw the basis images, monoenergetic images and the convergence.

    A volume is shown on three orthogonal planes through its middle.

    Parameters
    ----------
    images : ODL product-space element or array_like, shape (materials, x, y) or (..., z)
        Basis densities in g/cm³.
    materials : sequence of Material
    residuals : sequence of float
        The relative residual after each iteration, such as ``result.residuals``.
    extent : tuple, optional
        As in `plot_image`, followed by ``zmin, zmax`` for a volume.
    energies : sequence of float
        In keV. Those beyond a material's table are left out.
    title : str, optional
    residual_maps : sequence of array, shape (views, columns)
        Pictures of the data less the model, such as ``result.residual_maps``.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``figure.savefig(path)``.
    """
    densities = basis_images(images, materials)
    cuts = [Cut(densities)]
    if densities.ndim == 4:
        cuts = [
            Cut(densities.take(densities.shape[across] // 2, across), axes)
            for across, axes in ((3, "xy"), (2, "xz"), (1, "yz"))
        ]
    extent = extent_of(images) if extent is None else extent
    return draw_cuts(cuts, materials, extent, energies, residuals, residual_maps, title)


def draw_cuts(
    cuts: Sequence[Cut],
    materials: Sequence[Material],
    extent: Extent | None,
    energies: Sequence[float],
    residuals: Sequence[float],
    residual_maps: Sequence[np.ndarray],
    title: str | None,
    names: Sequence[str] = (),
) -> Figure:
    """Draw `plot_overview` from the planes alone, for volumes that are not in memory."""
    from matplotlib.figure import Figure

    if extent is not None and len(extent) != (4 if len(cuts) == 1 else 6):
        raise ValueError(f"expected an extent with two values for each axis, got {extent}")
    energies = [e for e in energies if all(m.energies[0] <= e <= m.energies[-1] for m in materials)]
    kinds = []  # for each kind of image, its panel on each cut
    for index, material in enumerate(materials):
        planes = [cut.densities[index] for cut in cuts]
        window = window_of(np.concatenate([plane.ravel() for plane in planes]))
        scale, unit = (1000, "mg/ml") if _is_contrast_agent(window, material) else (1, "g/cm³")
        labels = material.name, unit, (scale * window[0], scale * window[1])
        kinds.append([_image(scale * p, cut.axes, extent, *labels) for p, cut in zip(planes, cuts)])
    for energy in energies:
        planes = [monoenergetic(cut.densities, materials, energy) for cut in cuts]
        labels = (
            f"{energy:g} keV",
            "HU",
            _hounsfield_window(np.concatenate([plane.ravel() for plane in planes])),
        )
        kinds.append([_image(p, cut.axes, extent, *labels) for p, cut in zip(planes, cuts)])

    rows = [list(row) for row in zip(*kinds)]
    if len(cuts) == 1:
        rows = [rows[0][: len(materials)], rows[0][len(materials) :]]
    names = names or [f"scan {q}" for q in range(len(residual_maps))]
    checks: list[Panel] = [partial(_plot_misfit, *each) for each in zip(names, residual_maps)]
    checks += [partial(_plot_convergence, residuals)] * (len(residuals) > 0)
    columns = max(map(len, rows))
    if len(cuts) == 1 and len(checks) <= 1:
        rows[-1] += checks
    else:
        columns = max(columns, min(len(checks), 3))
        rows += [checks[start : start + columns] for start in range(0, len(checks), columns)]

    rows = [row for row in rows if row]
    shape = len(rows), max(map(len, rows))
    figure = Figure(figsize=tuple(np.multiply(shape[::-1], _PANEL_INCHES)), layout="constrained")
    grid = figure.add_gridspec(*shape, wspace=0.08)
    for row, panels in enumerate(rows):
        for column, draw in enumerate(panels):
            draw(figure.add_subplot(grid[row, column]))
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def _image(
    values: np.ndarray, axes: str, extent: Extent | None, title: str, unit: str, window: Any
) -> Panel:
    def draw(ax: Axes) -> None:
        ends = None if extent is None else np.reshape(extent, (-1, 2))
        own = None if ends is None else tuple(ends[["xyz".index(name) for name in axes]].ravel())
        plot_image(ax, values, extent=own, unit=unit, window=window)
        ax.set_title(title, parse_math=False)  # users' names may hold dollar signs
        length = "pixels" if extent is None else "cm"
        ax.set(xlabel=f"{axes[0]} ({length})", ylabel=f"{axes[1]} ({length})")

    return draw


def _plot_misfit(name: str, values: np.ndarray, ax: Axes) -> None:
    limit = np.abs(window_of(values)).max() or 1.0
    drawn = ax.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", origin="lower")
    ax.set_title(f"data less model, {name}", parse_math=False)
    ax.set(xlabel="columns", ylabel="views", xticks=[], yticks=[], box_aspect=1)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label="-ln(I/I₀)")


def _plot_convergence(residuals: Sequence[float], ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.plot(range(1, len(residuals) + 1), residuals, marker=".")
    if max(residuals) > 0:
        ax.set_yscale("log")
    ax.set(title="convergence", xlabel="iteration", ylabel="relative residual", box_aspect=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3, which="both")


def _hounsfield_window(values: np.ndarray) -> tuple[float, float]:
    """The window for tissue if most of the attenuation is like water's, and else one for all."""
    ordered = np.sort(values[np.isfinite(values)])
    below = np.cumsum(np.maximum(ordered + 1000, 0), dtype=float)
    if below.size and abs(ordered[np.searchsorted(below, below[-1] / 2)]) >= LIKE_WATER:
        return window_of(values)
    return _TISSUE_WINDOW


def _is_contrast_agent(window: tuple[float, float], material: Material) -> bool:
    is_heavy = material.mass_attenuation[material.energies >= 50].max(initial=0) > 2
    return bool(is_heavy and np.abs(window).max() < _DILUTE)
