"""The one model of a measured scan: weights, noise, air, truncation, bins, conjugate rays."""
