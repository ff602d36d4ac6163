"""Questions about a scan or a result: convergence, inner inverses, and region means."""
