"""`tune`: its arguments read, and its trials run as small sweeps."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from jaxtoss import admm
from jaxtoss.sweeping import datasets, members, scores
from jaxtoss.sweeping.calls import Arguments, Signature, field_names
from jaxtoss.sweeping.run import sweep
from jaxtoss.sweeping.scores import Score
from jaxtoss.tuning import ascent, holdout
from jaxtoss.tuning.space import Space

# A smoothed gradient takes two solves a weight; an exact one about five in all.
_MOST_TO_PROBE = 12
_SMOOTHED_STEPS, _EXACT_STEPS = 10, 50
# Adam's first rate. A logarithm has far to go; a signed number, such as a network's, has not.
_RATE_OF_FACTORS, _RATE_OF_SUMS, _LAST_RATE_SHARE = 0.3, 0.01, 0.05


class Tuned(NamedTuple):
    """The best weights that were tried."""

    weights: PyTree
    score: float
    """Their mean score over the data sets."""
    history: np.ndarray
    """The score of every trial in order, from the starting weights on; NaN if a solve failed."""


def tune(
    solver: Callable[..., Any],
    data: Any,
    weights: Any = None,
    *,
    reference: Any = None,
    score: Score | None = None,
    minimize: bool | None = None,
    only: Collection[str] | None = None,
    gradient: Literal["smoothed", "exact"] | None = None,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    hidden: float = 0.05,
    seed: int = 0,
    report: Callable[[Tuned], object] | None = None,
    data_axis: datasets.DataAxis = "guess",
    score_arguments: scores.Takes | None = None,
) -> Tuned:
    """The weights that maximise the mean of `score(solver(one, weights))` over the data sets.

    optax ascends their logarithms. `solver`, `data`, `data_axis`, `reference`, `score` and
    `score_arguments` are as for `sweep`.

    Args:
        weights: where to start, as any pytree or a dict by name; the solver's defaults for None.
        score: by default the MPSNR against `reference`, or with no reference how well the solver
            predicts entries that were hidden from it. Of a dict, the first counts.
        minimize: whether lower is better. State it for a score of your own.
        only: the names of the weights to tune; all by default.
        gradient: "smoothed" takes differences between nearby solves, and so sees the jumps of a
            hard threshold. "exact" differentiates the solver. The default is "smoothed" for up to
            12 numbers.
        steps: of the optimiser; 10 smoothed or 50 exact ones by default.
        optimizer: any that needs only gradients; by default Adam, with a full second moment if
            the gradient is smoothed.
        hidden: the share of entries to hide, which `seed` picks.
        report: called with the best so far after each step.

    >>> tuned = tune(lambda x, w: x * w.gain, [np.ones(3)], {"gain": 1}, reference=np.full(3, 4.0))
    >>> round(tuned.weights.gain)
    4
    """
    if gradient not in (None, "smoothed", "exact"):
        raise ValueError(f'gradient must be "smoothed" or "exact", got {gradient!r}')
    if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
        raise ValueError(f"steps must be a whole number of at least 1, got {steps!r}")
    signature = Signature(solver)
    start = _start(signature, weights)
    if score is None:
        hiding = reference is None
        solver, score = holdout.hide(solver, hidden, seed) if hiding else (solver, scores.fidelity)
        minimize = bool(minimize)
    judge = scores.Judge.of(score, score_arguments, reference is not None)

    def arguments(weights: Any) -> Arguments:
        return signature.arguments(weights) if isinstance(weights, Mapping) else Arguments(weights)

    trace = functools.partial(members.batches, solver, judge, [arguments(start)])
    _, pairs, batches = datasets.read(data, data_axis, reference, trace)
    sets, references = map(list, zip(*pairs, strict=True))

    def refuses(weights: Any) -> bool:
        try:
            jax.eval_shape(lambda one: (arguments(weights).given_to(solver, one), 0)[1], sets[0])
        except ValueError:
            return True
        return False

    space = Space(start, only, refuses)
    over_sets = functools.partial(
        sweep, reference=None if reference is None else references, score_arguments=judge.takes
    )
    shapes = batches[0].program.outputs.scores
    name, pick = _objective(shapes, score)
    sign = -1 if scores.is_minimized(name, scores.directions(score, shapes, minimize)) else 1

    def as_given(position: np.ndarray) -> Any:
        found = space.weights_at(position)
        call = arguments(found)
        return found if call.keywords else call.weights

    trials = _Trials(sign, as_given, report)

    def evaluate(positions: np.ndarray) -> np.ndarray:
        table = over_sets(solver, sets, [space.weights_at(p) for p in positions], score)
        return trials.record(positions, pick(table.scores), table.status)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def differentiate(position: jax.Array, one: Any, truth: Any) -> tuple[jax.Array, Any]:
        result = arguments(space.weights_at(position)).given_to(solver, one)
        status = result.status if isinstance(result, admm.Solution) else 0
        return pick(judge(result, one, truth)), status

    def gradient_at(position: np.ndarray) -> np.ndarray:
        table = sweep(lambda pair, at: differentiate(at, *pair), pairs, [position])
        (values, status), gradients = table.scores
        failed = np.isnan(trials.record(position[None], values, status))
        return np.where(failed, np.nan, sign * gradients[:, 0].mean(axis=0))

    if gradient == "smoothed" or (gradient is None and space.size <= _MOST_TO_PROBE):
        ascent.climb_smoothed(
            evaluate, trials.best_position, space.size, steps or _SMOOTHED_STEPS, optimizer
        )
    else:
        steps, first = (
            steps or _EXACT_STEPS,
            _RATE_OF_FACTORS if space.by_factors else _RATE_OF_SUMS,
        )
        adam = optax.adam(optax.cosine_decay_schedule(first, steps, _LAST_RATE_SHARE))
        ascent.climb_exactly(gradient_at, space.size, steps, optimizer or adam)
    return trials.best()


class _Trials:
    """Every position that was tried, with its mean score. `sign` times a score is maximised."""

    def __init__(
        self,
        sign: int,
        weights_at: Callable[[np.ndarray], Any],
        report: Callable[[Tuned], object] | None,
    ) -> None:
        self._sign, self._weights_at, self._report = sign, weights_at, report
        self._positions: list[np.ndarray] = []
        self._scores = np.zeros(0)

    def record(self, positions: np.ndarray, values: np.ndarray, status: np.ndarray) -> np.ndarray:
        """Keep scores of (data sets, positions), and return what is maximised at each position."""
        means = np.where(status == admm.Status.NON_FINITE, np.nan, values).mean(0, dtype=float)
        self._positions.extend(positions)
        self._scores = np.concatenate([self._scores, means])
        if np.isnan(self._scores).all():
            raise ValueError("the solve or its score is not finite at or near the starting weights")
        if self._report is not None:
            self._report(self.best())
        return self._sign * means

    def best_position(self) -> np.ndarray:
        return self._positions[self._leader]

    def best(self) -> Tuned:
        score = float(self._scores[self._leader])
        return Tuned(self._weights_at(self.best_position()), score, self._scores.copy())

    @property
    def _leader(self) -> int:
        return int(np.nanargmax(self._sign * self._scores))


def _start(signature: Signature, weights: Any) -> Any:
    if weights is None:
        if signature.weights_class is None:
            raise ValueError("the solver names no class of weights, so pass the starting weights=")
        return signature.weights_class()
    if isinstance(weights, np.ndarray | jax.Array) and signature.weights_class is not None:
        raise ValueError("the third argument is the starting weights; pass a truth as reference=")
    named = weights if isinstance(weights, Mapping) else getattr(weights, "__dict__", {})
    kind = signature.weights_class
    fields = field_names(kind) if kind and issubclass(kind, admm.NonNegative) else ()
    if any(isinstance(named.get(name), list | tuple) for name in fields):
        raise ValueError("tune starts from one value of each weight; a grid is for sweep")
    return weights


def _objective(shapes: Any, score: Score) -> tuple[str, Callable[[Any], Any]]:
    """The name of the score that counts, and how to pick it from what `score` returns."""
    is_dict = isinstance(shapes, Mapping)
    name = next(iter(shapes)) if is_dict else scores.name_of(score)
    pick = (lambda found: found[name]) if is_dict else (lambda found: found)
    if getattr(pick(shapes), "shape", None) != ():
        raise ValueError(f"the score must be one number, got {pick(shapes)}")
    return name, pick
