"""Scripts that measure jaxtoss: benchmarks, sweeps, and the paper's tables and figures."""
