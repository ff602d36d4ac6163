"""What `odl-afire check` says of a scan."""

import contextlib

import numpy as np

from ..io.scan_file.model import Channel, Model
from ..io.scan_file.scan import Scan, memory_needed
from .record import energy_range


def describe(scan: Scan) -> str:
    """Say what was understood of a scan, and how well its materials separate.

    One slice is read and the operator is built, so that their errors show too.
    """
    model, grid = scan.model, scan.model.grid
    sinograms = scan.read(scan.slices // 2)
    scan.operator  # noqa: B018
    lines = [f"{scan.path}: {len(model.channels)} channels, slices: {scan.slices}"]
    for channel, projections, sinogram in zip(model.channels, scan.projections, sinograms):
        lines += ["", channel.name, f"  data      {projections.values}"]
        if projections.flat is not None:
            lines += [f"  flat      {projections.flat}", f"  dark      {projections.dark}"]
        lines += [
            f"  -ln(I/I0) {np.nanmin(sinogram):.3f} to {np.nanmax(sinogram):.3f}"
            f"{' in the middle slice' * (scan.slices > 1)}, "
            f"{np.isnan(sinogram).sum()} rays left out",
            *_describe_channel(channel, projections.interleaved),
        ]
        with contextlib.suppress(ValueError):  # it needs a full turn
            estimate = channel.geometry.estimate_offset(sinogram)
            lines.append(f"  offset    {estimate:.2f} columns, estimated from the data")
    options = ", ".join(f"{key} = {value}" for key, value in model.solver.items())
    lines += [
        "",
        "grid        {} x {} pixels of {:.4g} x {:.4g} mm, centred at ({:g}, {:g}) cm".format(
            *grid.shape, *np.multiply(grid.pixel_size, 10), *grid.centre
        ),
        f"solver      {options or 'defaults'}; {model.precision}",
        f"memory      about {memory_needed(model) / 1e9:.1f} GB",
        "",
        *_describe_separation(model),
    ]
    return "\n".join(lines)


def _describe_channel(channel: Channel, interleaved: bool) -> list[str]:
    geometry, spectrum = channel.geometry, channel.spectrum
    beam = "parallel"
    if geometry.source_to_axis and geometry.source_to_detector:
        beam = (
            f"fan, source {10 * geometry.source_to_axis:g} mm from the axis and "
            f"{10 * geometry.source_to_detector:g} mm from a "
            f"{'curved' if geometry.curved else 'flat'} detector"
        )
    first, last = np.degrees(geometry.angles[[0, -1]])
    means = np.atleast_1d(spectrum.mean_energy)
    mean = f"{means.min():.1f}" + f" to {means.max():.1f} (by column)" * (means.size > 1)
    low, high = energy_range(channel)
    return [
        f"  beam      {beam}",
        f"  views     {len(geometry.angles)}{', interleaved,' * interleaved} "
        f"from {first:.6g} to {last:.6g} deg",
        f"  columns   {geometry.columns}{', reversed,' * geometry.reverse_columns} of "
        f"{10 * geometry.pitch:g} mm, offset {geometry.offset:.3g}; "
        f"field of view {geometry.field_of_view:.4g} cm",
        f"  spectrum  {low:g} to {high:g} keV, mean {mean}; detector: {channel.detector}",
    ]


def _describe_separation(model: Model) -> list[str]:
    rows = []
    for channel in model.channels:
        weights = np.atleast_2d(channel.spectrum.weights).mean(axis=0)
        energies = channel.spectrum.energies[weights > 0]
        rows.append([weights[weights > 0] @ material(energies) for material in model.materials])
    attenuation = np.array(rows)
    if "volume_conservation" in model.solver:
        return ["The channels alone cannot separate the materials: volume conservation does."]
    directions = attenuation / np.linalg.norm(attenuation, axis=0)
    condition = np.linalg.cond(directions)
    noise = np.linalg.norm(np.linalg.pinv(directions), axis=1)

    width = max(len(material.name) for material in model.materials) + 2
    lines = ["mean attenuation in cm2/g by channel, and noise against a basis of one material"]
    for material, column, factor in zip(model.materials, attenuation.T, noise):
        values = "".join(f"{value:10.4f}" for value in column)
        lines.append(f"  {material.name:{width}}{values}   noise x {factor:.1f}")
    verdict = "well" if condition < 30 else "noisily" if condition < 300 else "poorly"
    advice = "; drop a material, or use spectra that differ more" * int(condition >= 300)
    return [*lines, f"The materials separate {verdict}: condition number {condition:.1f}{advice}."]
