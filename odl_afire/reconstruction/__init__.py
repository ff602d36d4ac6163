"""`reconstruct`: checking, correcting, starting, descending and diagnosing."""
