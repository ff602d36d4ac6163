"""Maps as series of DICOM CT images, with the multi-energy image types.

Multi-energy CT Acquisition (0018,9361) is left out. It would oblige us to state tube currents,
focal spots and table heights, which a scan file does not have.
"""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .maps import Map
from .results import Reconstruction
from .tiff import as_displayed

if TYPE_CHECKING:
    from pydicom import Dataset

_IMAGE_TYPES = {
    "density": "MAT_SPECIFIC",
    "vmi": "VMI",
    "iodine": "MAT_SPECIFIC",
    "vnc": "MAT_REMOVED",
    "electron-density": "ELECTRON_DENSITY",
    "zeff": "EFF_ATOMIC_NUM",
}
# By unit, or by kind where there is none: the factor to DICOM's unit, its rescale type, its code
# and the finest step worth storing.
_UNITS = {
    "HU": (1, "HU", ("[hnsf'U]", "UCUM", "Hounsfield unit"), 0.1),
    "1/cm": (1, "US", ("/cm", "UCUM", "/cm"), 1e-5),
    "g/cm3": (1000, "MGML", ("mg/cm3", "UCUM", "mg/cm^3"), 0.01),
    "mg/ml": (1, "MGML", ("mg/cm3", "UCUM", "mg/cm^3"), 0.01),
    "electron-density": (1, "EDW", ("{ratio}", "UCUM", "ratio"), 1e-4),
    "zeff": (1, "Z_EFF", ("129320", "DCM", "Effective Atomic Number"), 1e-3),
}
_LARGEST = 2**15 - 1
_MM_PER_CM = 10


def write_dicom(folder: Path, result: Reconstruction, chosen: Map, number: int) -> None:
    """Write one map as series `number` of the result's study, leaving out failed slices."""
    from pydicom.uid import generate_uid

    factor, rescale_type, unit, step = _UNITS.get(chosen.unit) or _UNITS[chosen.kind]
    finite = (plane for plane in result.planes(chosen) if not np.isnan(plane).any())
    peak = factor * max(float(np.abs(plane).max()) for plane in finite)
    slope = step * 10 ** int(np.ceil(np.log10(max(peak / _LARGEST / step, 1))))

    image = _series(result, chosen, number)
    image.RescaleIntercept, image.RescaleSlope, image.RescaleType = (
        "0",
        _decimal(slope),
        rescale_type,
    )
    image.RealWorldValueMappingSequence = [_value_mapping(chosen, slope, unit)]
    centre, width = (40, 400) if chosen.unit == "HU" else (peak / 2, max(peak, 1e-3))
    image.WindowCenter, image.WindowWidth = _decimal(centre), _decimal(width)
    image.VOILUTFunction = "LINEAR_EXACT"  # the default function needs a width of at least 1

    grid = result.grid
    half = (grid.width - grid.pixel_size) / 2
    # A patient's x runs to the picture's right as ours does, and y down where ours runs up.
    corner = _MM_PER_CM * (grid.centre[0] - half[0]), -_MM_PER_CM * (grid.centre[1] + half[1])
    folder.mkdir()
    for index, plane in enumerate(result.planes(chosen)):
        if "error" in result.reports[index]:
            continue
        z = _MM_PER_CM * (grid.slice_spacing or 0) * (grid.first_slice + index)
        image.InstanceNumber, image.SliceLocation = index + 1, _decimal(z)
        image.ImagePositionPatient = [_decimal(value) for value in (*corner, z)]
        image.SOPInstanceUID = generate_uid(None)
        stored = np.rint(as_displayed(plane) * (factor / slope)).astype("<i2")
        image.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        image.file_meta.MediaStorageSOPInstanceUID = image.SOPInstanceUID
        image.save_as(folder / f"{index + 1:06d}.dcm", enforce_file_format=True)


def _dataset(**elements: Any) -> Dataset:
    from pydicom import Dataset

    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset


def _decimal(value: float) -> str:
    """Format a number within the 16 characters of a decimal string."""
    return f"{value:.9g}"


def _text(value: str) -> str:
    """Fit free text into a long string."""
    return " ".join(value.replace("\\", " ").split()).encode()[:64].decode(errors="ignore")


def _series(result: Reconstruction, chosen: Map, number: int) -> Dataset:
    """Make the elements that all images of a series share."""
    from pydicom.uid import CTImageStorage, generate_uid

    record, grid = result.record, result.grid
    started = datetime.fromisoformat(record["started"])
    date, time = f"{started:%Y%m%d}", f"{started:%H%M%S}"
    spacing = grid.slice_spacing and _decimal(_MM_PER_CM * abs(grid.slice_spacing))
    unknown = (
        "PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber Laterality KVP "
        "PositionReferenceIndicator PatientPosition AcquisitionNumber"
    )
    image = _dataset(
        **dict.fromkeys(unknown.split()),
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=CTImageStorage,
        Modality="CT",
        ImageType=["DERIVED", "SECONDARY", "AXIAL", _IMAGE_TYPES[chosen.kind]],
        PatientName="odl-afire^research",
        PatientID=record["id"][:16],
        StudyInstanceUID=generate_uid(entropy_srcs=[record["id"], "study"]),
        FrameOfReferenceUID=generate_uid(entropy_srcs=[record["id"], "frame"]),
        SeriesInstanceUID=generate_uid(None),
        StudyID="1",
        StudyDate=date,
        StudyTime=time,
        ContentDate=date,
        ContentTime=time,
        StudyDescription=_text(Path(record["scan_file"]).name),
        SeriesNumber=number,
        SeriesDescription=_text(chosen.title),
        Manufacturer="odl-afire",
        SoftwareVersions=record["versions"]["odl-afire"],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[_decimal(_MM_PER_CM * size) for size in grid.pixel_size[::-1]],
        SliceThickness=spacing,
    )
    if chosen.energy is not None:
        energy = _dataset(MonoenergeticEnergyEquivalent=float(chosen.energy))
        image.MultienergyCTCharacteristicsSequence = [energy]
    return image


def _value_mapping(chosen: Map, slope: float, unit: tuple[str, str, str]) -> Dataset:
    code = _dataset(CodeValue=unit[0], CodingSchemeDesignator=unit[1], CodeMeaning=unit[2])
    mapping = _dataset(
        LUTExplanation=_text(chosen.title),
        LUTLabel=_IMAGE_TYPES[chosen.kind],
        MeasurementUnitsCodeSequence=[code],
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=float(slope),
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST)
    return mapping
