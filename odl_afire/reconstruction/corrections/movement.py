"""An object that shifted or turned, as a whole, between one scan and another."""

from dataclasses import replace
from typing import Any

import numpy as np
from odl.applications import tomo

from ...operators import MultispectralTransform
from ...projector import UnsupportedGeometryError, ray_transform, vector_geometry
from ...projector.backend import compiled_backend
from ...projector.geometry.data_sheet import view_partition
from ...projector.geometry.poses import Poses
from ...sinogram.measurements import Measurements
from ...sinogram.preview import Preview
from ..clues.registration import Motion, register
from .each_scan import Outcome

#: With fewer views, each scan's own streaks look like a turn.
_FEWEST_VIEWS = 40


def movement(measured: Measurements) -> Outcome:
    """Register each scan's quick image with the first's, and move that scan's rays to match.

    The data are not resampled. The images show the object where it was in the first scan.
    """
    op = measured.op
    later = range(1, len(op.rays))
    preview = Preview.of(measured) if later else None
    if preview is None or min(len(each.views) for each in preview.binnings) < _FEWEST_VIEWS:
        return None
    rays, notes, mended = list(op.rays), [], True
    for scan in later:
        where = preview.seen(0, 3) & preview.seen(scan, 3)
        if motion := register(preview.images[0], preview.images[scan], where, preview.space):
            notes.append(f"{motion} between scans 0 and {scan}")
            backend = compiled_backend(rays[scan])
            model = backend.model if backend else "joseph"
            try:
                geometry = _following(rays[scan].geometry, motion)
                rays[scan] = ray_transform(op.domain[0], geometry, model=model)
            except UnsupportedGeometryError:
                mended = False
    if not notes:
        return None

    found = f"object moved {', and '.join(notes)}"
    if not mended:
        doubt = f"the {found}, which shows as false material along its edges; align the scans"
        return replace(measured, doubts=(*measured.doubts, doubt)), f"The {found}; not corrected."
    doubt = (
        f"the {found}; the images follow it, and show it as in scan 0, but any change of its "
        "shape shows as false material along its edges"
    )
    op = MultispectralTransform(rays, op.spectra, op.materials)
    return replace(measured, op=op, doubts=(*measured.doubts, doubt)), f"The {found}; followed it."


def _following(geometry: Any, motion: Motion) -> Any:
    """The scan as the moved object saw it."""
    if geometry.ndim == 3:
        return _following_in_space(geometry, motion)
    partitions = view_partition(geometry.angles - motion.turn), geometry.det_partition
    frame = {
        "det_axis_init": geometry.det_axis_init,
        "translation": motion.undo(geometry.translation),
    }
    if isinstance(geometry, tomo.Parallel2dGeometry):
        place = geometry.det_pos_init - geometry.translation
        return tomo.Parallel2dGeometry(*partitions, place, **frame)
    radii = geometry.src_radius, geometry.det_radius, geometry.det_curvature_radius
    return tomo.FanBeamGeometry(*partitions, *radii, geometry.src_to_det_init, **frame)


def _following_in_space(geometry: Any, motion: Motion) -> Any:
    poses, detector = Poses.of(geometry), geometry.detector
    if poses.is_parallel:
        raise UnsupportedGeometryError("only cone beams can be given view by view")
    cells, curved = geometry.det_partition, isinstance(detector, tomo.CylindricalDetector)
    middle = tuple(cells.grid.mid_pt)
    across = np.reshape(detector.surface_deriv(middle), (2, 3))[0] * cells.cell_sides[0]
    middles = poses.origins + poses.turns @ np.ravel(detector.surface(middle))
    steps = [each @ motion.rotation for each in (poses.turns @ across, poses.row_steps)]
    vectors = np.hstack([motion.undo(poses.sources), motion.undo(middles), *steps])
    return vector_geometry(vectors, *cells.shape, curved=curved)
