"""Simulated noise for (height, width, bands) cubes with values in [0, 1].

`corrupt` gives the paper's four cases, `unclipped` the six of later papers, and `sensor` the kinds
that real sensors make.
"""

from jaxtoss.noise.additive import (
    CASES,
    Case,
    Order,
    bandwise_gaussian,
    corrupt,
    dead_lines,
    gaussian,
    impulses,
    stripes,
)
from jaxtoss.noise.clipping import debias
from jaxtoss.noise.mixtures import UNCLIPPED, unclipped
from jaxtoss.noise.sensors import (
    SENSORS,
    Simulated,
    detector_gains,
    dust,
    partial_stripes,
    sensor,
    shot,
    speckle,
    spikes,
)

__all__ = [
    "CASES",
    "SENSORS",
    "UNCLIPPED",
    "Case",
    "Order",
    "Simulated",
    "bandwise_gaussian",
    "corrupt",
    "dead_lines",
    "debias",
    "detector_gains",
    "dust",
    "gaussian",
    "impulses",
    "partial_stripes",
    "sensor",
    "shot",
    "speckle",
    "spikes",
    "stripes",
    "unclipped",
]
