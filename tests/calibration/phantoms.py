"""A small fan-beam scanner with a bowtie, and rods in closed form."""

from functools import cache

import numpy as np
import odl

import odl_afire as af
from tests.ellipses import exact_sinogram, turn

COLUMNS, VIEWS = 112, 120
WATER, BONE, TEFLON, PMMA = map(af.Material.named, ("water", "bone", "teflon", "pmma"))
BOWTIE = {"Al": 2 + 14 * np.linspace(-1, 1, COLUMNS) ** 2}
#: Each rod is its material, x, y and radius. The first holds the others.
PHANTOM = [(WATER, 0.5, -0.3, 8), (BONE, 4, 1, 1.5), (BONE, -3, 3, 1.5), (TEFLON, -1, -4, 1.6)]


def geometry(views=VIEWS, columns=COLUMNS, pitch=0.36, source=40, detector=72, shift=0, **more):
    return af.fan_geometry(turn(views, offset=shift), columns, pitch, source, detector, **more)


def guesses():
    return [af.Spectrum.tube(80), af.Spectrum.tube(140)]


def real_spectra():
    return [af.Spectrum.tube(kvp, BOWTIE, absorber={"GOS": 0.8}) for kvp in (80, 140)]


def flats():
    tubes = [af.Spectrum.tube(v, detector="counting", absorber={"GOS": 0.8}) for v in (80, 140)]
    return [3e6 * tube.transmission(BOWTIE) for tube in tubes]


def operator(spectra=None, pixels=32, switching=False, **scan):
    spectra = spectra or guesses()
    space = odl.uniform_discr([-11, -11], [11, 11], (pixels, pixels))
    rays = [af.ray_transform(space, geometry(**scan), model="joseph")] * len(spectra)
    if switching:
        rays[1] = af.ray_transform(space, geometry(shift=0.5, **scan), model="joseph")
    return af.MultispectralTransform(rays, spectra, [WATER, BONE])


@cache
def _chords(x, y, radius, shift):
    return exact_sinogram(geometry(shift=shift), [(x, y, radius, radius, 1)])


def transmission(rods, spectrum, shift=0, beside=()):
    """I/I₀ of rods, and of others ``beside`` them, (views, columns). None is a hole's material."""
    depth = 0
    for group in rods, beside:
        around = 0
        for number, (material, x, y, radius) in enumerate(group):
            mu = 0 if material is None else material(spectrum.energies) * material.density
            depth += _chords(x, y, radius, shift)[..., None] * (mu - around)
            around = around if number else mu
    return np.sum(spectrum.weights * np.exp(-depth), axis=-1)


def scan(rods=PHANTOM, stray=lambda signal, flat: signal):
    """Noisy -ln(I/I₀) on the real scanner."""
    random = np.random.default_rng(0)
    return [
        -np.log(random.poisson(flat * stray(transmission(rods, spectrum), flat)) / flat)
        for spectrum, flat in zip(real_spectra(), flats())
    ]


def worst_error(spectra, columns=slice(25, -25)):
    """The largest relative error of -ln(I/I₀) behind some water and bone."""
    return max(
        abs(np.log(found.transmission(slab)) / np.log(real.transmission(slab)) - 1)[columns].max()
        for found, real in zip(spectra, real_spectra())
        for slab in ({"water": 80}, {"water": 100, "bone": 20})
    )
