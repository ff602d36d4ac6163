"""Labelled figures of a reconstruction. They use neither pyplot nor a particular back end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..physics import Material
from ._images import as_array, basis_images
from .maps import monoenergetic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

Extent = tuple[float, float, float, float]

_PANEL_INCHES = (4.7, 3.6)
_HU_WINDOW = (-500.0, 500.0)
# A basis image that stays below this, in g/cm³, is a contrast agent and reads better in mg/ml.
_DILUTE = 0.2


def plot_image(
    ax: Axes,
    image: Any,
    *,
    extent: Extent | None = None,
    title: str = "",
    unit: str = "",
    window: tuple[float, float] | None = None,
    cmap: str = "gray",
) -> AxesImage:
    """Draw one image with x to the right, y up and a colour bar.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
    image : ODL element or array_like, shape (x, y)
    extent : tuple, optional
        ``(xmin, xmax, ymin, ymax)`` in cm. An ODL element has its own; an array without one is
        labelled in pixels.
    title, unit : str
        Of the panel and of the colour bar.
    window : tuple, optional
        The values drawn black and white. By default all but a few outliers fit.
    cmap : str
    """
    values = as_array(image)
    if values.ndim != 2:
        raise ValueError(f"expected one slice of shape (x, y), got shape {values.shape}")
    extent = _extent(image) if extent is None else extent
    low, high = _window(values) if window is None else window
    drawn = ax.imshow(values.T, origin="lower", extent=extent, cmap=cmap, vmin=low, vmax=high)
    length = "pixels" if extent is None else "cm"
    ax.set(title=title, xlabel=f"x ({length})", ylabel=f"y ({length})")
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=unit)
    return drawn


def plot_overview(
    images: Any,
    materials: Sequence[Material],
    *,
    residuals: Sequence[float] = (),
    extent: Extent | None = None,
    energies: Sequence[float] = (60, 100),
    title: str | None = None,
) -> Figure:
    """Draw the basis images above monoenergetic images and the convergence.

    Parameters
    ----------
    images : ODL product-space element or array_like, shape (materials, x, y)
        Basis densities in g/cm³.
    materials : sequence of Material
    residuals : sequence of float
        The relative residual after each iteration, such as ``result.residuals``.
    extent : tuple, optional
        As in `plot_image`.
    energies : sequence of float
        In keV. Those beyond a material's table are left out.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``figure.savefig(path)``.
    """
    from matplotlib.figure import Figure

    densities = basis_images(images, materials)
    extent = _extent(images) if extent is None else extent
    energies = [e for e in energies if all(m.energies[0] <= e <= m.energies[-1] for m in materials)]
    columns = max(len(materials), len(energies))
    rows = 2 if energies else 1
    has_curve = len(residuals) > 0
    # The curve takes a gap in the second row if there is one, and else a column of its own.
    fills_gap = rows == 2 and len(energies) < columns
    columns += has_curve and not fills_gap

    width, height = _PANEL_INCHES
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    grid = figure.add_gridspec(rows, columns, wspace=0.08)
    for column, (density, material) in enumerate(zip(densities, materials)):
        scale, unit = (1000, "mg/ml") if _is_contrast_agent(density, material) else (1, "g/cm³")
        ax = figure.add_subplot(grid[0, column])
        plot_image(ax, scale * density, extent=extent, title=material.name, unit=unit)
    for column, energy in enumerate(energies):
        hu = monoenergetic(densities, materials, energy)
        ax = figure.add_subplot(grid[1, column])
        plot_image(ax, hu, extent=extent, title=f"{energy:g} keV", unit="HU", window=_HU_WINDOW)
    if has_curve:
        _plot_residuals(figure.add_subplot(grid[1, -1] if fills_gap else grid[:, -1]), residuals)
    if title:
        figure.suptitle(title)
    return figure


def _plot_residuals(ax: Axes, residuals: Sequence[float]) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.plot(range(1, len(residuals) + 1), residuals, marker=".")
    if max(residuals) > 0:
        ax.set_yscale("log")
    ax.set(title="convergence", xlabel="iteration", ylabel="relative residual", box_aspect=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3, which="both")


def _is_contrast_agent(density: np.ndarray, material: Material) -> bool:
    is_heavy = material.mass_attenuation[material.energies >= 50].max(initial=0) > 2
    return bool(is_heavy and np.abs(_window(density)).max() < _DILUTE)


def _window(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.quantile(finite, [0.001, 0.9995])
    return (low, high) if low < high else (finite.min(), finite.max())


def _extent(image: Any) -> Extent | None:
    space = getattr(getattr(image, "parts", [image])[0], "space", None)
    if space is None or not hasattr(space, "min_pt"):
        return None
    return space.min_pt[0], space.max_pt[0], space.min_pt[1], space.max_pt[1]
