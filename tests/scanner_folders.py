"""Scans of ellipsoids in closed form, laid out as scanners save them.

The bench stands still here and the object turns, so nothing is shared with the package's geometry.
The source is at -y, z is up, and a picture is as seen from behind the detector. Lengths are in mm.
"""

from dataclasses import dataclass

import numpy as np
import tifffile
from scipy.spatial.transform import Rotation

from odl_afire.physics import Material

#: Centre, semi-axes and the densities added: no mirror or turn maps these onto themselves.
BODY = [
    ((0, 0, 0), (15, 13, 60), {"water": 1.0}),
    ((7, 3, 4), (3.5, 3.5, 3.5), {"water": -1.0, "bone": 1.92}),
    ((-3, 6, -4), (3, 3, 3), {"water": -1.0}),
]
WHITE = 60_000


def chords(sources, targets):
    """The length in cm of each ray within each ellipsoid."""
    along = targets - sources
    along = along / np.linalg.norm(along, axis=-1, keepdims=True)
    for centre, axes, _ in BODY:
        start, step = (sources - np.array(centre)) / axes, along / axes
        a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
        yield 0.2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a


def shadow(sources, targets):
    """-ln(I/I0) for a beam that every material attenuates by 0.3 cm²/g."""
    return sum(0.3 * sum(e[2].values()) * c for e, c in zip(BODY, chords(sources, targets)))


def polychromatic(spectrum, photons):
    """Return a function like `shadow` for a real beam, with the noise of so many photons."""

    def beam(sources, targets):
        curves = [
            sum(d * Material.named(m)(spectrum.energies) for m, d in e[2].items()) for e in BODY
        ]
        lengths = np.stack(list(chords(sources, targets)), -1)
        passed = np.array([np.exp(-view @ curves) @ spectrum.weights for view in lengths])
        return -np.log(
            np.random.default_rng(len(spectrum.energies)).poisson(photons * passed) / photons
        )

    return beam


@dataclass(frozen=True)
class Bench:
    """A laboratory scanner. The axis stands at x = `axis_x`, its top leaning as `axis` says."""

    columns: int = 24
    rows: int = 14
    pitch: float = 4.0
    to_axis: float = 150.0
    to_detector: float = 360.0
    axis_x: float = 0.0
    axis: tuple = (0, 0, 1)
    detector_x: float = 0.0
    detector_z: float = 0.0

    def rays(self, anticlockwise):
        """Sources and pixels (views, rows, columns, 3) in the frame of a table at these degrees."""
        across = -(np.arange(self.columns) - (self.columns - 1) / 2) * self.pitch + self.detector_x
        up = -(np.arange(self.rows) - (self.rows - 1) / 2) * self.pitch + self.detector_z
        pixels = np.stack(
            np.broadcast_arrays(across, self.to_detector - self.to_axis, up[:, None]), -1
        )
        lean = Rotation.align_vectors([self.axis], [[0, 0, 1]])[0]
        turns = Rotation.from_rotvec(np.outer(anticlockwise, [0, 0, 1]), degrees=True)
        tables = (lean * turns).as_matrix()[:, None]
        source = np.array([[[0, -self.to_axis, 0]]])
        return [(points - [self.axis_x, 0, 0]) @ tables for points in (source, pixels)]


def write_pictures(folder, name, first, transmissions, white=WHITE):
    folder.mkdir(parents=True, exist_ok=True)
    for number, picture in enumerate(transmissions, first):
        tifffile.imwrite(folder / name.format(number), np.rint(white * picture).astype("u2"))


def write_ini(path, sections):
    lines = (
        line
        for section, keys in sections.items()
        for line in (f"[{section}]", *(f"{k}={v}" for k, v in keys.items() if v is not None))
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\r\n".join(lines) + "\r\n", encoding="utf-8", newline="")
    return path


def write_nikon(
    folder, bench, degrees, *, kvp=80, tin=0.0, beam=shadow, pictures=True, name="scan", **keys
):
    """Write a Nikon folder for a table that turns clockwise to `degrees`, from facing away."""
    x, y, z = np.array(bench.axis) / np.linalg.norm(bench.axis)
    main = {
        "Name": name,
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": bench.to_axis,
        "SrcToDetector": bench.to_detector,
        "DetectorPixelsX": bench.columns,
        "DetectorPixelsY": bench.rows,
        "DetectorPixelSizeX": bench.pitch,
        "DetectorPixelSizeY": bench.pitch,
        "DetectorOffsetX": -bench.detector_x,
        "DetectorOffsetY": bench.detector_z,
        "ObjectOffsetX": -bench.axis_x,
        "ObjectRoll": np.degrees(np.arcsin(x)),
        "ObjectTilt": np.degrees(np.arctan2(y, z)),
        "Units": "mm",
        "Projections": len(degrees),
        "InitialAngle": degrees[0],
        "AngularStep": (degrees[-1] - degrees[0]) / (len(degrees) - 1),
        "WhiteLevel": WHITE,
    }
    if pictures:  # with the first view again at the end
        views = np.exp(-beam(*bench.rays(180 - np.append(degrees, degrees[0]))))
        write_pictures(folder, name + "_{:04}.tif", 1, views)
    filters = {"Filter_ThicknessMM": tin or 1.0, "Filter_Material": "Tin" if tin else "Aluminium"}
    sections = {"XTekCT": main | keys, "Xrays": {"XraykV": kvp}, "CTPro": filters}
    return write_ini(folder / "scan.xtekct", sections)
