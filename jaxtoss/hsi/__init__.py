"""Hyperspectral restoration: the paper's model is `solve`, the self-tuning one `auto.restore`."""

from jaxtoss.hsi.declared import model
from jaxtoss.hsi.paper import Weights, objective, solve

__all__ = ["Weights", "model", "objective", "solve"]
