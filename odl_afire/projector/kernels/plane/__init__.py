"""The kernels for 2D scans."""
