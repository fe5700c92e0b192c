"""Plans for `jaxtoss sweep`."""
