"""Analytic inverses of the ray transform: FBP, FDK and weighted helical FBP."""
