"""The `solve` that every method offers, made from its problem and the class of its weights."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss.baselines.on_video import PerChannel, Reduction
from jaxtoss.baselines.one_step import Estimator, OneStep
from jaxtoss.baselines.robust import RobustPCA
from jaxtoss.results import Background, Restoration

Function = TypeVar("Function", bound=Callable[..., Any])


def for_cubes(
    problem_of: Callable[[ArrayLike, Any, admm.Options | None], admm.Problem[Any, Restoration]],
    kind: type[admm.NonNegative],
) -> Callable[..., Restoration]:
    """The solver of `problem_of(cube, weights, options)`."""

    def solve(
        cube: ArrayLike,
        weights: Any = None,
        *,
        options: admm.Options | None = None,
        driver: admm.Driver = admm.solve,
    ) -> Restoration:
        """Restore a (height, width, bands) cube. The method's module gives its formula."""
        return driver(problem_of(cube, admm.weights_or_default(weights, kind), options))

    return _beside(kind, "solve", solve)


def for_videos(
    method: type[RobustPCA],
    kind: type[admm.NonNegative],
    layout: type[PerChannel] = PerChannel,
    name: str = "solve_video",
) -> Callable[..., Background]:
    """The solver that runs a robust-PCA `method` on a video, arranged as cubes by `layout`."""

    def solve(
        video: ArrayLike,
        weights: Any = None,
        *,
        reduction: Reduction = "median",
        options: admm.Options | None = None,
        driver: admm.Driver = admm.solve,
    ) -> Background:
        """The background of a (frames, height, width[, channels]) video, in uint8 or in [0, 1]."""
        weights = admm.weights_or_default(weights, kind)
        return driver(layout.of(method, video, weights, options, reduction))

    return _beside(kind, name, solve)


def in_one_step(
    estimate: Estimator,
    kind: type[admm.NonNegative],
    check: Callable[[ArrayLike], None] = lambda video: None,
    fewest_frames: int = 1,
) -> Callable[..., Background]:
    """The solver of a video method that does not iterate. `check` may refuse the video."""

    def solve(
        video: ArrayLike,
        weights: Any = None,
        *,
        options: admm.Options | None = None,
        driver: admm.Driver = admm.solve,
    ) -> Background:
        """The background of a (frames, height, width[, channels]) video, in its own units."""
        check(video)
        weights = admm.weights_or_default(weights, kind)
        return driver(OneStep.of(estimate, video, weights, options, fewest_frames))

    return _beside(kind, "solve", solve)


def _beside(kind: type, name: str, solve: Function) -> Function:
    """`solve` as a function of the module of its weights.

    `pickle` finds it there, and `sweep` and `tune` read the weights' class from the annotation.
    """
    solve.__module__, solve.__name__, solve.__qualname__ = kind.__module__, name, name
    solve.__annotations__["weights"] = kind | None
    return solve
