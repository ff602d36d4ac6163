"""The kernels for 3D scans."""
