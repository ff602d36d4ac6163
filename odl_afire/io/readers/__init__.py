"""Reading arrays, projections and scanners' own files."""
