"""Basis material images from multispectral CT."""
