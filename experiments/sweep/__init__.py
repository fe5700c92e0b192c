"""Scenes × noise cases × weights, or clips × weights: `python -m experiments.sweep --help`."""
