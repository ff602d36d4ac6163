"""Generic solvers: simplified Newton, Anderson mixing, the published AFIRE, and callbacks."""
