"""Calibration from one scan of a phantom, whose contents are known and whose layout is not."""
