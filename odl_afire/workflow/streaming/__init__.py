"""Volumes of any size: solve a binned scan, then add the detail by an AFIRE step, slab by slab.

`layout` divides the work, and `run` does it in this order:

- `cells` surveys the detector at full resolution, for its faulty cells and its noise.
- `start` solves the binned scan, which settles the densities and finds the scanner's faults.
- `faults` and `veil` carry those over to the full resolution.
- `step` projects that start, and reconstructs what it leaves of the data by FBP.
- `sharing` takes the noise out of that detail, and shares it among the materials.
"""
