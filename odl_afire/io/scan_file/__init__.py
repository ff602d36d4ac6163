"""The scan file: from its text to a model of the scan."""
