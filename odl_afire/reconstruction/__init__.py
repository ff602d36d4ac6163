"""`reconstruct`: checking, correcting, starting, descending and judging."""
