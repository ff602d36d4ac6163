"""The scatter of a scan, computed from the scan itself."""
