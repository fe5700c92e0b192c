"""Video backgrounds: the paper's model is `solve`, the self-tuning one `auto.background`.

`track` turns masks into a table of objects.
"""

from jaxtoss.video.declared import model
from jaxtoss.video.objects import Detection, Tracker, track
from jaxtoss.video.paper import Weights, objective, solve

__all__ = ["Detection", "Tracker", "Weights", "model", "objective", "solve", "track"]
