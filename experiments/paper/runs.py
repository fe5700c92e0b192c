"""Each finished run as a file of its own, so that an interrupted experiment resumes."""

import dataclasses
import hashlib
import json
import math
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxtoss
from experiments.paper import methods
from experiments.paper.tasks import Task
from jaxtoss import io, metrics, noise

Run = dict[str, Any]
FORMAT = 1
# Of `noise.debias`: a method that averages needs all of it, and one that takes medians none.
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


def versions() -> dict[str, str]:
    """What the figures were computed with."""
    found = {module.__name__: module.__version__ for module in (jaxtoss, jax, np)}
    return {**found, "python": platform.python_version(), "device": jax.devices()[0].device_kind}


def loss(run: Run) -> float:
    """The searched metric, signed so that lower is better."""
    score = run["scores"][run["target"]]
    if math.isnan(score):
        return math.inf
    return score if run["target"] in metrics.LOWER_IS_BETTER else -score


def pictured_bands(bands: int) -> list[int]:
    """Those shown as red, green and blue: of 80, three that the paper shows too."""
    return [bands * share // 80 for share in (65, 44, 24)]


def picture(task: Task, estimate: np.ndarray) -> np.ndarray:
    """8-bit RGB: the image itself, or three spread bands of a cube, scaled as its truth."""
    if task.case is not None:
        bands = pictured_bands(estimate.shape[2])
        estimate = 255 * estimate[..., bands] / max(task.truth[..., bands].max(), 1e-6)
    return np.clip(np.nan_to_num(estimate).round(), 0, 255).astype(np.uint8)


@dataclasses.dataclass
class Store:
    """The runs in `folder`. Those of the methods in `redo` are computed afresh, once."""

    folder: Path
    tolerance: float | None = None
    redo: tuple[str, ...] = ()
    debias: bool = False
    """Whether to undo the bias of clipped noise, as far as that raises a method's score. A first
    trial is saved without that too, as that takes no other solve."""
    _fresh: set[str] = dataclasses.field(default_factory=set)

    def run(self, method: str, task: Task, weights: dict[str, float], best: float) -> Run:
        """The saved or a new run. One with a loss under `best` has all scores, and a picture."""
        tolerance = self.tolerance_for(method)
        identity = {**task.identity, "method": method, "weights": weights, "tolerance": tolerance}
        debiased = self.debias and task.case is not None and method not in ("input", "auto")
        name = _name(identity | {"debias": True} if debiased else identity)
        saved = self._load(name) if method not in self.redo or name in self._fresh else None
        if saved and (saved["complete"] or loss(saved) >= best):
            return saved

        estimate, diagnostics = _solve(method, task, weights, tolerance)
        if not debiased:
            return self._save(identity, task, estimate, diagnostics, best)
        if best == math.inf:
            self._save(identity, task, estimate, diagnostics, best)
        share, estimate = best_debiased(task, estimate)
        identity, diagnostics = identity | {"debias": True}, diagnostics | {"share": share}
        return self._save(identity, task, estimate, diagnostics, best)

    def _save(
        self, identity: Run, task: Task, estimate: np.ndarray, diagnostics: Run, best: float
    ) -> Run:
        name = _name(identity)
        scores = {task.target: float(getattr(metrics, task.target)(task.truth, estimate))}
        run = {"id": name, **identity, **task.settings, "target": task.target, "scores": scores}
        run |= {"complete": loss(run) < best or best == math.inf, "versions": versions()}
        self.folder.mkdir(parents=True, exist_ok=True)
        if run["complete"]:
            score = metrics.score_background if task.case is None else metrics.score_cube
            run["scores"] = {key: float(x) for key, x in score(task.truth, estimate).items()}
            io.write_image(self.folder / f"{name}.png", picture(task, estimate))
        run |= diagnostics
        with io.atomic(self.folder / f"{name}.json") as draft:
            draft.write_text(json.dumps({"version": FORMAT, **run}), encoding="utf-8")
        self._fresh.add(name)
        return run

    def tolerance_for(self, method: str) -> float | None:
        """None leaves the method its own."""
        return self.tolerance if method in methods.STOPPED_EARLY else None

    def picture_of(self, run: Run) -> np.ndarray:
        """The saved picture of a complete run."""
        return io.read_image(self.folder / f"{run['id']}.png")

    def _load(self, name: str) -> Run | None:
        try:
            run = json.loads((self.folder / f"{name}.json").read_text(encoding="utf-8"))
        except (FileNotFoundError, ValueError):
            return None
        if run.get("version") != FORMAT:
            raise ValueError(f"{self.folder / name}.json is of a format other than {FORMAT}")
        return None if run["complete"] and not (self.folder / f"{name}.png").exists() else run


def best_debiased(task: Task, estimate: np.ndarray) -> tuple[float, np.ndarray]:
    """The share of the correction that scores best against the truth, and the cube with it."""
    assert task.case is not None
    correction = np.asarray(noise.debias(estimate, task.case)) - estimate
    share = max(_SHARES, key=lambda s: float(metrics.mpsnr(task.truth, estimate + s * correction)))
    return share, estimate + share * correction


def _name(identity: Run) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]


def _solve(
    method: str, task: Task, weights: dict[str, float], tolerance: float | None
) -> tuple[np.ndarray, dict[str, Any]]:
    if method == "input":
        return task.data, {"status": "", "history": []}
    result = methods.solver(method, task, weights, tolerance)()
    history = np.asarray(result.history)[: int(result.steps)].tolist()
    diagnostics = {"status": jaxtoss.Status(int(result.status)).name.lower(), "history": history}
    return np.asarray(result.background if task.case is None else result.clean), diagnostics
