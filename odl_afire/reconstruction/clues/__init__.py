"""Cheap readings of a scan, which the corrections and the judging share."""
