"""The keys that each table of a scan file may have."""

_ARRAY = "file dataset frames dtype byte_order shape header_bytes decimal encoding"
_TABLE = "unit column"
_FAN = "detector source_to_axis source_to_detector axis_to_detector"
_FROM_FILE = f"{_ARRAY} {_TABLE} energy_column per energies index"
#: What per-view vectors say by themselves.
BUILT_FROM = (
    "reverse_columns reverse_rows source_to_axis source_to_detector axis_to_detector rotation "
    "angle_step angles angle_offset feed height"
)
#: What moves the detector, with vectors or without.
_ALIGNMENT = "offset row_offset tilt"
_EXPOSURE = (
    "kvp tube_current exposure_time revolution_time focal_spot table_height collimation "
    "filter_type filter_material detector_type started"
)

KEYS = {
    table: keys.split()
    for table, keys in {
        "top": "version materials contents calibration geometry data spectrum channel grid volume "
        "solver dicom slabs",
        "channel": "name geometry data spectrum dicom",
        "geometry": f"type detector columns rows pitch row_pitch views vectors "
        f"module_gaps column_positions {BUILT_FROM} {_ALIGNMENT}",
        "angles": f"{_ARRAY} {_TABLE} values",
        "data": f"{_ARRAY} axes flat dark air scale interleaved index photons bad_columns crop "
        "binning view_step cumulative",
        "gaps": "every width",
        "field": f"{_ARRAY} axes",
        "vectors": f"{_ARRAY} unit",
        "air": "columns rows",
        "crop": "columns rows views",
        "spectrum": f"{_FROM_FILE} kvp energy anode anode_angle inherent "
        "filters detector absorber window fwhm response "
        "thresholds sensor thickness sharing escape",
        "values": f"{_ARRAY} values unit",
        "array": _ARRAY,
        "material": f"name file {_TABLE} decimal encoding energy_column attenuation_unit formula "
        "mixture density",
        "grid": "pixels width pixel_size centre",
        "volume": "spacing first last bottom top",
        "solver": "regularization smoothing niter tol nonnegative volume_conservation corrections "
        "precision",
        "dicom": f"reference {_EXPOSURE}",
    }.items()
}

#: What a channel says, and the shared keys that it then does not inherit.
DISPLACED = {
    "rotation": "angle_step angles",
    "angle_step": "rotation angles",
    "angles": "rotation angle_step",
    "source_to_detector": "axis_to_detector",
    "axis_to_detector": "source_to_detector",
    "type=parallel": _FAN,
    "vectors": f"{BUILT_FROM} {_ALIGNMENT}",
    "flat": "scale",
    "air": "scale",
    "scale": "flat dark air",
    "file": "kvp energy anode anode_angle inherent",
    "kvp": f"energy {_FROM_FILE}",
    "energy": f"kvp anode anode_angle inherent {_FROM_FILE}",
    "module_gaps": "column_positions",
    "column_positions": "module_gaps",
    "fwhm": "response",
    "response": "fwhm",
}
