"""Cubes with their metadata: opening, writing, and checking what was written."""
