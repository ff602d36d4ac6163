"""Solvers: the simplified Newton method, the published AFIRE, and `reconstruct`."""
