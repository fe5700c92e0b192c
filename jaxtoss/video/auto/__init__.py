"""The self-tuning video background: a temporal subspace fitted where the scene can be seen."""

from jaxtoss.video.auto.solver import background, follow

__all__ = ["background", "follow"]
