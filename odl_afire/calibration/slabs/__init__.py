"""Calibration on flat slabs of known materials, for each cell of the detector."""
