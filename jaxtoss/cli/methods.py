"""The method that --method and --set describe."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtoss import baselines
from jaxtoss.cli.console import ProgressBar
from jaxtoss.tiling.memory import PROCESS, in_words

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class ChosenMethod(NamedTuple):
    """A method's function with the user's settings as its keyword arguments."""

    name: str
    function: Callable[..., Any]
    keywords: dict[str, Any]

    def takes(self, keyword: str) -> bool:
        """Whether the function has this parameter."""
        return keyword in inspect.signature(self.function).parameters

    def reporting_to(self, progress: ProgressBar) -> functools.partial:
        """The function, with its settings and a driver that moves the progress bar."""
        from jaxtoss import admm

        run = admm.run_in_stages if self.name == "auto" else admm.run_in_chunks
        driver = functools.partial(run, report=progress.step)
        return functools.partial(self.function, **self.keywords, driver=driver)


def cube_method(name: str, settings: dict[str, str]) -> ChosenMethod:
    """A method for cubes."""
    if name == "auto":
        from jaxtoss.hsi.auto import restore

        return _configured(name, restore, None, settings)
    if name == "paper":
        from jaxtoss import hsi

        return _configured(name, hsi.solve, hsi.Weights, settings)
    return _configured(name, *baselines.CUBE_METHODS[name], settings)


def video_method(name: str, settings: dict[str, str]) -> ChosenMethod:
    """A method for videos."""
    if name == "auto":
        from jaxtoss.video.auto import background

        return _configured(name, background, None, settings)
    if name == "paper":
        from jaxtoss import video

        return _configured(name, video.solve, video.Weights, settings)
    return _configured(name, *baselines.VIDEO_METHODS[name], settings)


def _configured(
    name: str, function: Callable[..., Any], weights: Any, settings: dict[str, str]
) -> ChosenMethod:
    """Each setting goes to the weights, the options or the function, whichever has its name."""
    from jaxtoss.admm import Options

    parameters = inspect.signature(function).parameters.values()
    plain = [p for p in parameters if isinstance(p.default, int | float) and p.name != "masks"]
    kinds = [
        {field.name: float for field in dataclasses.fields(weights)} if weights else {},
        {field.name: float for field in dataclasses.fields(Options)} | {"max_steps": int},
        {parameter.name: type(parameter.default) for parameter in plain},
    ]
    known = [key for group in kinds for key in group]
    if unknown := [key for key in settings if key not in known]:
        raise ValueError(
            f"--method {name} has no setting {unknown[0]!r}; it has {', '.join(known)}"
        )
    own, options, keywords = (
        {
            key: _converted(key, settings[key], kind)
            for key, kind in group.items()
            if key in settings
        }
        for group in kinds
    )
    keywords |= {"weights": weights(**own)} if own else {}
    keywords |= {"options": Options(**options)} if options else {}
    return ChosenMethod(name, function, keywords)


def _converted(name: str, text: str, kind: type) -> Any:
    try:
        return _TRUTHS[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        expected = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise ValueError(f"{name} must be {expected}, got {text!r}") from None


def check_fits(what: str, needed: float, memory: float, remedies: str) -> None:
    """Refuse work that would take more than `memory` bytes."""
    if needed > memory:
        raise ValueError(
            f"{what} needs about {in_words(needed)} ({in_words(PROCESS)} of it for the program), "
            f"and --memory allows {in_words(memory)}; raise --memory, or {remedies}"
        )


def outcome(status: int, steps: int) -> dict[str, Any]:
    """How a solve ended, for a summary. One that broke down is an error."""
    from jaxtoss.admm import Status

    if status == Status.NON_FINITE:
        raise ValueError(f"the solve broke down after {steps} steps; check --set and --scale")
    return {"status": Status(status).name.lower().replace("_", " "), "steps": steps}


def scaling(how: str, low: np.ndarray, high: np.ndarray, floats: bool) -> tuple | None:
    """The offset and the span that map each band, of range `low` to `high`, to [0, 1]."""
    seen = low <= high
    least, most = low[seen].min(), high[seen].max()
    if how == "none" or (how == "auto" and floats and least >= 0 and most <= 1):
        return None
    own = seen & (how != "global")
    low, high = np.where(own, low, least), np.where(own, high, most)
    return low.astype(np.float32), np.where(high > low, high - low, 1).astype(np.float32)
