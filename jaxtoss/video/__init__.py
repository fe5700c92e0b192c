"""Video backgrounds."""
