"""Faultless scans of objects that are not patients, in closed form and with Poisson noise.

`good_scan(seed)` draws the kind of object, its place and size, a holder, the basis, the tubes and
the geometry. Each cell averages the light of several rays, so edges have their partial volume.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import odl

import odl_afire as af
from odl_afire.projector.geometry.poses import Poses
from tests.ellipses import lines

KINDS = "layers", "plates", "pipes", "foam", "metal", "grains"
#: The field's radius in cm, the tubes, and the light and the heavy material with their densities.
BENCHES = [
    (0.9, [(45, {"Al": 0.5}), (90, {"Al": 2})], {"PMMA": 1.19, "bone": 1.9}),
    (3.0, [(80, {"Al": 1}), (150, {"Cu": 1})], {"PMMA": 1.19, "Al": 2.7}),
    (11.0, [(80, {"Al": 3}), (140, {"Cu": 0.5})], {"water": 1.0, "iodine": 0.06}),
    (2.5, [(120, {"Cu": 0.3}), (220, {"Cu": 3})], {"graphite": 1.7, "Ti": 4.5}),
    (4.0, [(200, {"Cu": 2}), (420, {"Cu": 6})], {"Al": 2.7, "Fe": 7.87}),
]


@dataclass
class Solid:
    """A round or square prism along z, in units of the field's radius. `fill` is (light, heavy)."""

    centre: complex
    a: float
    b: float
    fill: tuple
    turn: float = 0.0
    square: bool = False
    heights: tuple = (-np.inf, np.inf)

    def _local(self, points, shift=1):
        z = (points[..., 0] + 1j * points[..., 1] - shift * self.centre) * np.exp(-1j * self.turn)
        return z.real / self.a, z.imag / self.b

    def holds(self, points):
        x, y = self._local(points)
        inside = (np.maximum(abs(x), abs(y)) if self.square else np.hypot(x, y)) < 1
        return inside & (self.heights[0] < points[..., 2]) & (points[..., 2] < self.heights[1])

    def chords(self, points, directions):
        (x, y), (dx, dy) = self._local(points), self._local(directions, 0)

        def between(start, speed, low, high):
            speed = np.where(speed == 0, 1e-12, speed)
            return np.sort([(low - start) / speed, (high - start) / speed], axis=0)

        spans = [between(points[..., 2], directions[..., 2], *self.heights)]
        if self.square:
            spans += [between(x, dx, -1, 1), between(y, dy, -1, 1)]
        else:
            speed, along = dx**2 + dy**2, x * dx + y * dy
            root = np.sqrt(np.maximum(along**2 - speed * (x**2 + y**2 - 1), 0))
            spans.append(np.array([-along - root, -along + root]) / speed)
        spans = np.array(spans)
        return np.maximum(spans[:, 1].min(axis=0) - spans[:, 0].max(axis=0), 0)


def shell(centre, radius, wall, fill, **shape):
    hollow = tuple(-each for each in fill)
    return [Solid(centre, r, r, f, **shape) for r, f in ((radius, fill), (radius - wall, hollow))]


def draw_object(kind, rng):
    """Solids within a radius of about 1."""
    turn = rng.uniform(0, np.pi)

    def scattered(count, reach, size):
        found = []
        for _ in range(20 * count):
            at, r = reach * rng.random() ** 0.5 * np.exp(6.3j * rng.random()), rng.uniform(*size)
            if len(found) < count and all(abs(at - c) > 1.45 * (r + s) for c, s in found):
                found.append((at, r))
        return [(at, r, tuple(np.sort(rng.uniform(-0.5, 0.5, 2)) + [-0.1, 0.1])) for at, r in found]

    if kind == "layers":  # a wound cell, or a tree
        radii = 1 - np.cumsum(rng.uniform(0.07, 0.15, 6))
        fill = (-0.15, 0.15) if rng.random() < 0.5 else (0.5, 0)
        return [Solid(0, 1, 1, (0.5, 0))] + [s for r in radii for s in shell(0, r, 0.035, fill)]
    if kind == "plates":
        across = 1j * np.exp(1j * turn)
        return [
            Solid(k * 0.25 * across, 0.9, rng.uniform(0.03, 0.1), fill, turn, True)
            for k, fill in [(0, (1, 0)), (1, (0, 0.3)), (-1, (0.6, 0))][: rng.integers(1, 4)]
        ]
    if kind == "pipes":
        square = rng.random() < 0.4
        radius, shape = 0.7 if square else 1, {"turn": turn, "square": square}
        wall = shell(0, radius, rng.uniform(0.05, 0.15), (0, rng.uniform(0.3, 1)), **shape)
        return wall + shell(0.15, 0.35, 0.1, (1, 0))
    if kind == "foam":
        pores = [
            Solid(at, r, r, (-0.6, 0), heights=h) for at, r, h in scattered(30, 0.55, (0.03, 0.1))
        ]
        return [Solid(0, 0.72, 0.68, (0.6, 0), turn, True), *pores]
    bulk = Solid(0, 1, rng.uniform(0.75, 1), (1, 0), turn)
    count, size = (3, (0.04, 0.12)) if kind == "metal" else (14, (0.04, 0.1))
    shares = np.ones(count) if kind == "metal" else rng.uniform(0.1, 0.6, count)
    return [bulk] + [
        Solid(at, r, 0.7 * r, (-share, share), at.real * 9, kind == "grains", h)
        for (at, r, h), share in zip(scattered(count, 0.58, size), shares)
    ]


@dataclass
class GoodScan:
    label: str
    op: af.MultispectralTransform
    light: list
    truth: np.ndarray
    scored: np.ndarray

    @property
    def data(self):
        return af.Transmission(self.light)

    def error(self, result):
        wrong = (result.images.asarray() - self.truth)[:, self.scored]
        return np.linalg.norm(wrong) / np.linalg.norm(self.truth[:, self.scored])


@cache
def _bench(number):
    radius, tubes, contents = BENCHES[number]
    spectra = []
    for kvp, filters in tubes:
        tube, energies = af.Spectrum.tube(kvp, filters), np.linspace(0.18, 0.97, 14) * kvp
        spectra.append(af.Spectrum(energies, np.interp(energies, tube.energies, tube.weights)))
    return radius, spectra, [af.Material.named(n) for n in contents], list(contents.values())


def good_scan(seed, ndim=2, pixels=None):
    rng, kind = np.random.default_rng([seed, ndim]), KINDS[seed % len(KINDS)]
    radius, spectra, materials, densities = _bench(rng.integers(len(BENCHES)))
    size = rng.choice([0.45, 0.7, 0.85, 1.25], p=[0.15, 0.3, 0.3, 0.25])
    place = rng.choice([0, 0.1]) * np.exp(6.3j * rng.random())
    solids = [
        Solid(place + size * s.centre, size * s.a, size * s.b, s.fill, s.turn, s.square, s.heights)
        for s in draw_object(kind, rng)
    ]
    holder = rng.choice(["none", "tube", "table"], p=[0.5, 0.25, 0.25])
    if holder == "tube":
        solids += shell(0, size + 0.2, 0.04, (0.5, 0))
    if holder == "table":
        solids.append(Solid(-1j * (size + 0.16), rng.uniform(0.6, 1.5), 0.03, (0.6, 0), 0, True))

    pixels = pixels or (64 if ndim == 2 else 32)
    columns, near = pixels * 3 // 2, radius * rng.uniform(3.5, 6)
    pitch = 4 * near * np.tan(np.arcsin(radius / near)) / columns
    path = rng.choice(["turn", "turn", "turn", "parallel" if ndim == 2 else "helix"])
    views, step, offset = 2 * pixels, rng.choice([0, 0.5]), rng.choice([0, 0.25])

    def geometry(q, split=1):
        angles = (np.arange(views * (1 + (path == "helix"))) + q * step) * 2 * np.pi / views
        cells = {"columns": columns * split, "offset": offset * split}
        if path == "parallel":
            return af.parallel_geometry(angles / 2, pitch=2 * radius / columns / split, **cells)
        cells |= {"pitch": pitch / split, "source_to_axis": near, "source_to_detector": 2 * near}
        if ndim == 2:
            return af.fan_geometry(angles, **cells)
        feed = 0.4 * radius * (path == "helix")
        rise = {"feed": feed, "height": feed * (angles[0] / (2 * np.pi) - 1)}
        return af.cone_geometry(angles, rows=12, row_pitch=radius / 12, **cells, **rise)

    half = np.array([radius, radius, radius / 8][:ndim])
    space = odl.uniform_discr(-half, half, (pixels, pixels, pixels // 8)[:ndim], dtype="float32")
    light, photons = [], 10 ** rng.uniform(4.3, 6)
    for q, spectrum in enumerate(spectra):
        points, directions = rays_of(geometry(q, 3))
        paths = sum(
            np.multiply.outer(s.chords(points / radius, directions), s.fill) for s in solids
        )
        mu = radius * np.array([d * m(spectrum.energies) for m, d in zip(materials, densities)])
        passed = np.exp(-paths @ mu) @ spectrum.weights
        passed = passed.reshape(len(passed), columns, 3, *passed.shape[2:]).mean(axis=2)
        light.append(rng.poisson(photons * passed) / photons)

    fine = odl.uniform_discr(-half / radius, half / radius, 3 * np.array(space.shape))
    points = np.pad(fine.points(), ((0, 0), (0, 3 - ndim))).reshape(*fine.shape, 3)
    truth = sum(np.multiply.outer(np.multiply(s.fill, densities), s.holds(points)) for s in solids)
    truth = truth.reshape(2, *[k for n in space.shape for k in (n, 3)]).mean((2, 4, 6)[:ndim])
    scored = np.broadcast_to(np.hypot(*space.meshgrid[:2]) < 0.9 * radius, space.shape)
    rays = [af.ray_transform(space, geometry(q)) for q in (0, 1)]
    label = f"{kind} of {materials[1].name}, size {size}, holder {holder}, {path}, {photons:.0e}"
    return GoodScan(
        label, af.MultispectralTransform(rays, spectra, materials), light, truth, scored
    )


def rays_of(geometry):
    if geometry.ndim == 2:
        return [np.pad(each, ((0, 0), (0, 0), (0, 1))) for each in lines(geometry)]
    poses = Poses.of(geometry)
    points, directions = np.stack([poses.rays(row) for row in range(poses.rows)], axis=3)
    return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)
