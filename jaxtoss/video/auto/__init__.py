"""The self-tuning video background: a TOSS along time, fitted where the scene can be seen."""

from jaxtoss.video.auto.following import follow
from jaxtoss.video.auto.solver import background

__all__ = ["background", "follow"]
