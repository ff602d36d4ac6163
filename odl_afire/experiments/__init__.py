"""Phantoms, the demo, the benchmarks and the paper's experiments."""
