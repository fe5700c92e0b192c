"""Video backgrounds: the paper's model is `solve`, the self-tuning one `auto.background`."""

from jaxtoss.video.declared import model
from jaxtoss.video.paper import Weights, objective, solve

__all__ = ["Weights", "model", "objective", "solve"]
