"""Hyperspectral restoration."""
