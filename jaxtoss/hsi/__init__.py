"""Hyperspectral restoration: the paper's model is `solve`, the self-tuning one `auto.restore`."""

from jaxtoss.hsi.paper import Weights, objective, solve

__all__ = ["Weights", "objective", "solve"]
