"""The rows of the tables: how each method is called, and which of its weights are searched."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxtoss
from experiments.paper import ablations
from experiments.paper.tasks import Task
from jaxtoss import baselines

PAPER_SIDE = 200

LABELS = {
    "input": "Noisy input",
    "mean": "Mean",
    "median": "Median",
    "labgen-p": "LaBGen-P",
    "abm": "ABM",
    "be-aapsa": "BE-AAPSA",
    "dmd": "DMD",
    "q-dmd": "Q-DMD",
    "etrpca": "ETRPCA",
    "p-trpca": "p-TRPCA",
    "pca": "PCA",
    "mnf": "MNF",
    "snn": "SNN",
    "tnn": "TNN",
    "lrtv": "LRTV",
    "tlr-sstv": "TLR-SSTV",
    "tctv": "TCTV",
    "ssctv-rpca": "SSCTV-RPCA",
    "lrtdtv": "LRTDTV",
    "e3dtv": "E-3DTV",
    "ctv-rpca": "CTV-RPCA",
    "rctv": "RCTV",
    "paper-weights": "TOSS, paper's weights",
    "paper": "TOSS",
    "paper-orthogonal": "TOSS, orthogonal",
    "paper-no-tv": "TOSS, no TV",
    "paper-no-split": "TOSS, no split",
    "auto": "Self-tuning TOSS",
}


class Knob(NamedTuple):
    """A weight that is searched on a logarithmic scale."""

    name: str
    step: float
    """The factor of a first move."""
    power: float = 0.0
    """Its best value is expected to grow as the image's side to this power."""
    start: float | None = None
    """Where to begin if the default lies on a plateau, far from the best values."""
    whole: bool = False


# The powers keep each term's pull on one entry in the same ratio to the low-rank term's.
_LOW_RANK, _RESIDUAL_TV, _SPARSE = Knob("low_rank", 2, 1), Knob("residual_tv", 3), Knob("sparse", 2)
_PAPER_KNOBS = (_LOW_RANK, Knob("dominant_tv", 3), _RESIDUAL_TV, _SPARSE)
_RANK = Knob("rank", 1.5, start=3, whole=True)
CUBE_KNOBS = {
    "input": (),
    "pca": (_RANK,),
    "mnf": (_RANK,),
    "snn": (Knob("spectral", 1.15), Knob("spatial", 2, 0.5)),
    "tnn": (Knob("sparse", 1.3),),
    "lrtv": (Knob("sparse", 2), Knob("tv", 2, -1), _RANK),
    "tlr-sstv": (Knob("sparse", 1.5), Knob("tv", 2, -0.5), Knob("gaussian", 3, -0.5, start=0.3)),
    "tctv": (Knob("sparse", 1.3),),
    "ssctv-rpca": (Knob("sparse", 2),),
    "lrtdtv": (Knob("tv", 2, start=0.5), Knob("spectral", 2), Knob("gaussian", 3, start=50), _RANK),
    "e3dtv": (Knob("tv", 2, -1, start=0.002), _RANK),
    "ctv-rpca": (Knob("sparse", 1.5, start=2), Knob("spectral", 2)),
    "rctv": (Knob("tv", 2, start=0.5), Knob("gaussian", 3, start=8), _RANK),
    "paper-weights": (),
    "paper": _PAPER_KNOBS,
    "paper-orthogonal": _PAPER_KNOBS,
    "paper-no-tv": (_LOW_RANK, _SPARSE),
    "paper-no-split": (_LOW_RANK, _RESIDUAL_TV._replace(start=0.005), _SPARSE),
    "auto": (),
}
VIDEO_KNOBS = {
    "mean": (),
    "median": (),
    "labgen-p": (Knob("frames", 2, whole=True), Knob("divisions", 2)),
    "dmd": (Knob("rank", 2, start=8, whole=True),),
    "q-dmd": (Knob("rank", 2, start=8, whole=True),),
    "etrpca": (Knob("sparse", 2),),
    "p-trpca": (Knob("sparse", 2),),
    "lrtv": (Knob("sparse", 2), Knob("tv", 3, -1)),
    "tlr-sstv": (Knob("sparse", 2), Knob("tv", 3, -0.5)),
    "tctv": (Knob("sparse", 2),),
    "ssctv-rpca": (Knob("sparse", 2),),
    "paper-weights": (),
    "paper": (Knob("foreground_tv", 3), Knob("sparse", 3), Knob("background_tv", 3)),
    "paper-orthogonal": (Knob("background_tv", 3),),  # R's weights no longer reach A.
    "paper-no-tv": (Knob("sparse", 3),),
    "auto": (),
}
LATER = ("lrtdtv", "e3dtv", "ctv-rpca", "rctv")
"""Not in the paper. They are made for unclipped noise, so by default they need --debias."""
# These spend their last third of steps on digits that no score shows.
STOPPED_EARLY = ("snn", "tnn", "tctv")


def knobs(method: str, task: Task) -> tuple[Knob, ...]:
    """The weights to search."""
    return (VIDEO_KNOBS if task.case is None else CUBE_KNOBS)[method]


def published_weights(method: str, task: Task) -> dict[str, float]:
    """Every weight of the method, as its authors give it for this kind of input."""
    if method in ("input", "auto"):
        return {}
    weights = dataclasses.asdict(_lookup(method, task).Weights())
    if method.startswith("paper") and task.case == 3:
        weights["low_rank"] = 100.0
    if method == "paper-no-tv":
        weights |= {name: 0.0 for name in weights if name.endswith("_tv")}
    return weights


def solver(
    method: str, task: Task, weights: dict[str, float], tolerance: float | None = None
) -> Callable[[], Any]:
    """The call that runs the method on the task."""
    if method == "auto":
        return lambda: (jaxtoss.background if task.case is None else jaxtoss.restore)(task.data)
    solve, kind = _lookup(method, task)
    return lambda: solve(task.data, kind(**weights), options=jaxtoss.Options(tolerance=tolerance))


def _lookup(method: str, task: Task) -> baselines.Method:
    if method in ablations.NAMES:
        return (ablations.VIDEO_METHODS if task.case is None else ablations.CUBE_METHODS)[method]
    if method.startswith("paper"):
        model = jaxtoss.video if task.case is None else jaxtoss.hsi
        return baselines.Method(model.solve, model.Weights)
    return (baselines.VIDEO_METHODS if task.case is None else baselines.CUBE_METHODS)[method]
