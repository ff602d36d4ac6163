"""Where other libraries find the bright part of an exported map, in DICOM's coordinates and mm."""

import numpy as np
import SimpleITK as sitk
import zarr
from ome_zarr_models.v04.image import Image
from scipy.ndimage import center_of_mass


def _centre(values):
    return np.array(center_of_mass(np.where(values > 0.15 * values.max(), values, 0)))


def centre_in_itk(image):
    index = _centre(sitk.GetArrayFromImage(image))[::-1]
    return np.array(image.TransformContinuousIndexToPhysicalPoint(index.tolist()))


def centre_in_ome_zarr(path, level=0):
    group = zarr.open_group(path, mode="r")
    (multiscale,) = Image.from_zarr(group).attributes.multiscales  # which validates it
    assert [(axis.name, axis.unit) for axis in multiscale.axes] == [
        (n, "millimeter") for n in "zyx"
    ]
    dataset = multiscale.datasets[level]
    scale, shift = dataset.coordinateTransformations
    return (_centre(group[dataset.path][:]) * scale.scale + shift.translation)[::-1]


def centres_in_viewers(out, name):
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(out / "dicom" / name))
    return {
        "dicom": centre_in_itk(sitk.ReadImage(files)),
        "nifti": centre_in_itk(sitk.ReadImage(out / f"{name}.nii.gz")),
        "ome-zarr": centre_in_ome_zarr(out / f"{name}.ome.zarr"),
    }
