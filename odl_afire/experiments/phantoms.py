"""Pairs of water and bone images to simulate scans of.

Each is an array of shape (2, n, n) with values in [0, 1], in g/cm³. Axis 1 is x and axis 2 is y,
which points to the front of the patient.
"""

import os
import zipfile
from pathlib import Path

import numpy as np
import odl
from odl.core.discr import uniform_discr

from .anatomy import chest

#: Bone gradually replaces water between these CT numbers.
_SOFT_HU, _BONE_HU = 100, 1200
_AIR_HU = -1000


def forbild(n: int) -> np.ndarray:
    """The FORBILD head, with its densities scaled so that bone and the densest tissue are 1.

    Examples
    --------
    >>> water, bone = forbild(32)
    >>> round(float(water[16, 16]), 2), float(bone[16, 16]), float(bone.max())
    (0.99, 0.0, 1.0)
    """
    _check_size(n)
    density = odl.phantom.forbild(uniform_discr([-1, -1], [1, 1], (n, n))).data
    bone = density > 1.75
    return np.clip([np.where(bone, 0, density / 1.06), bone], 0, 1)


def torso(n: int) -> np.ndarray:
    """A synthetic chest, with lungs, vessels, heart, ribs and spine, which fills the grid's width.

    Every size is the pixel average of one drawing of 1024² pixels.

    Examples
    --------
    >>> torso(48).shape
    (2, 48, 48)
    """
    return _resampled(_water_and_bone(chest()), n)


def read_slice(path: str | os.PathLike, n: int) -> np.ndarray:
    """Split a CT slice into water and bone, and resample it to fill n² pixels.

    Soft tissue is water, and bone replaces it between 100 and 1200 HU. Everything outside the
    inscribed circle is air.

    Parameters
    ----------
    path
        A DICOM image, or an ``.npz`` file whose array ``hu`` has the CT numbers, top row first.
    n
        The number of pixels along each side.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"expected a DICOM or .npz slice at {path}, but found no file")
    hu = _read_npz(path) if zipfile.is_zipfile(path) else _read_dicom(path)
    if hu.ndim != 2 or not hu.size or not np.isfinite(hu).all():
        raise ValueError(f"expected one slice of finite CT numbers in {path}, got shape {hu.shape}")
    margins = max(hu.shape) - np.array(hu.shape)
    hu = np.pad(hu, [(m // 2, m - m // 2) for m in margins], constant_values=_AIR_HU)
    axis = (np.arange(len(hu)) + 0.5) * 2 / len(hu) - 1
    hu[np.hypot(axis[:, None], axis) > 1] = _AIR_HU
    if hu.max() <= _AIR_HU:
        raise ValueError(f"the slice in {path} is all air; check that it is in Hounsfield units")
    return _resampled(_water_and_bone(hu[::-1].T), n)


def _read_npz(path: Path) -> np.ndarray:
    with np.load(path) as arrays:
        if "hu" not in arrays:
            raise ValueError(f"expected an array named 'hu' in {path}, got {list(arrays)}")
        return arrays["hu"].astype(float)


def _read_dicom(path: Path) -> np.ndarray:
    import pydicom

    try:
        dataset = pydicom.dcmread(path)
        pixels = pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
    except (pydicom.errors.InvalidDicomError, AttributeError, RuntimeError) as error:
        raise ValueError(f"cannot read {path} as a DICOM image or an .npz file: {error}") from error
    if dataset.get("Modality", "CT") != "CT":
        raise ValueError(f"expected a CT image in {path}, got the modality {dataset.Modality}")
    return pixels.astype(float)


def _water_and_bone(hu: np.ndarray) -> np.ndarray:
    bone = np.interp(hu, [_SOFT_HU, _BONE_HU], [0, 1])
    return np.array([np.interp(hu, [_AIR_HU, _SOFT_HU, _BONE_HU], [0, 1, 0]), bone])


def _resampled(images: np.ndarray, n: int) -> np.ndarray:
    """Average square images over the pixels of another grid."""
    _check_size(n)
    old, new = np.linspace(0, n, images.shape[-1] + 1), np.arange(n + 1)[:, None]
    overlaps = np.maximum(np.minimum(new[1:], old[1:]) - np.maximum(new[:-1], old[:-1]), 0)
    return np.clip(overlaps @ images @ overlaps.T, 0, 1)


def _check_size(n: int) -> None:
    if n < 1 or n != int(n):
        raise ValueError(f"expected a positive whole number of pixels, got n={n}")
