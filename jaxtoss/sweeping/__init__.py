"""Data sets × a grid of weights, over every device and host: `sweep`."""

from jaxtoss.sweeping.run import sweep
from jaxtoss.sweeping.table import NOT_RUN, Best, Sweep

__all__ = ["NOT_RUN", "Best", "Sweep", "sweep"]
