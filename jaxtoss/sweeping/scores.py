"""What a score takes and which way it is better: as stated, as its names tell, or as guessed."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtoss import metrics
from jaxtoss.metrics.pairs import as_float_pair
from jaxtoss.results import Background, Restoration
from jaxtoss.sweeping.calls import POSITIONAL, parameters

Score = Callable[..., Any] | Mapping[str, Callable[..., Any]]
Takes = Sequence[str] | Mapping[str, Sequence[str]]

_ARGUMENTS = ("result", "estimate", "reference", "data")
_RESULT_NAMES = ("result", "estimate")
_REFERENCE_NAMES = ("reference", "ref", "truth")
_ERRORS = {*metrics.LOWER_IS_BETTER, "loss", "error", "mse", "rmse", "mae"}


def warn_of_guess(guess: str, remedy: str) -> None:
    """A `UserWarning` at the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxtoss."):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"jaxtoss had to guess that {guess}; to state it, pass {remedy}", stacklevel=level
    )


def estimate_of(result: Any) -> Any:
    """A result's `clean` cube or its `background`; anything else is its own estimate."""
    if isinstance(result, Restoration):
        return result.clean
    return result.background if isinstance(result, Background) else result


def fidelity(result: Any, reference: jax.Array) -> jax.Array:
    """MPSNR for a cube, and otherwise −10 log₁₀ of the mean squared error."""
    reference, estimate = as_float_pair(reference, estimate_of(result))
    if estimate.ndim == 3 and not isinstance(result, Background):
        return metrics.mpsnr(reference, estimate)
    return -10 * jnp.log10(jnp.mean((estimate - reference) ** 2))


class Judge(NamedTuple):
    """A score, or a dict of them, with the arguments that each takes."""

    score: Any
    takes: Any

    @classmethod
    def of(cls, score: Score, takes: Any, has_reference: bool) -> "Judge":
        if isinstance(score, Mapping):
            each = _by_name(takes, list(score), "score_arguments")
            return cls(
                score, {k: cls.of(f, each.get(k), has_reference).takes for k, f in score.items()}
            )
        if not callable(score):
            raise ValueError(f"the score must be a function or a dict of them, got {score!r}")
        takes = (takes,) if isinstance(takes, str) else takes or _from_names(score, has_reference)
        if not all(name in _ARGUMENTS for name in takes):
            raise ValueError(f"score_arguments must be among {', '.join(_ARGUMENTS)}; got {takes}")
        if "reference" in takes and not has_reference:
            raise ValueError("the score takes a reference, so pass reference=")
        return cls(score, takes)

    def __call__(self, result: Any, data: Any, reference: Any) -> Any:
        if isinstance(self.score, Mapping):
            return {
                k: Judge(f, self.takes[k])(result, data, reference) for k, f in self.score.items()
            }
        given = dict(zip(_ARGUMENTS, (result, estimate_of(result), reference, data), strict=True))
        return self.score(*(given[name] for name in self.takes))


def _from_names(score: Callable[..., Any], has_reference: bool) -> tuple[str, ...]:
    wanted = [
        p
        for p in parameters(score).values()
        if p.kind in POSITIONAL and (p.default is p.empty or p.name in _REFERENCE_NAMES)
    ]
    names = [p.name for p in wanted]
    judged = "estimate" if "estimate" in names else "result"
    if len(names) > 2:
        raise ValueError(f"the score takes {names}; say what they are with score_arguments=")
    if len(names) < 2 or not (has_reference or wanted[1].default is wanted[1].empty):
        return (judged,)
    other = "reference" if has_reference or {*_REFERENCE_NAMES, "clean"} & {*names} else "data"
    if names[0] in _REFERENCE_NAMES or names[1] in _RESULT_NAMES:
        return other, judged
    if names[0] not in _RESULT_NAMES and names[1] not in (*_REFERENCE_NAMES, "clean", "data"):
        warn_of_guess(
            f"the score's ({', '.join(names)}) are ({judged}, {other})", "score_arguments="
        )
    return judged, other


def name_of(score: Any) -> str:
    """A metric's own name, which tells which way it is better; "score" for any other."""
    name = getattr(getattr(score, "func", score), "__name__", "")
    return name if _is_known(name) else "score"


def lower_is_better(name: str) -> bool:
    """Whether a score of this name is an error."""
    return name.lower() in _ERRORS


def directions(score: Any, outputs: Any, minimize: Any) -> dict[str, bool]:
    """Whether to minimise each of the `outputs`, as far as that is stated or its function tells."""
    functions = score if isinstance(score, Mapping) else {name_of(score): score}
    names = list(outputs) if isinstance(outputs, Mapping) else [name_of(score)]
    told = {key: name_of(f) for key, f in functions.items() if not _is_known(str(key))}
    known = {key: lower_is_better(name) for key, name in told.items() if _is_known(name)}
    known |= {key: False for key, f in functions.items() if f is fidelity}
    stated = _by_name(minimize, names, "minimize")
    if not all(value in (True, False) for value in stated.values()):
        raise ValueError(f"minimize must be True or False, or a dict of them; got {minimize!r}")
    return known | stated


def is_minimized(name: str, stated: Mapping[str, bool]) -> bool:
    """Whether lower is better: as `stated`, or else by the score's name."""
    if name not in stated and not _is_known(name):
        warn_of_guess(f"a higher {name!r} is better", "minimize=False or minimize=True")
    return stated.get(name, lower_is_better(name))


def _is_known(name: str) -> bool:
    return name.lower() in metrics.__all__ or lower_is_better(name)


def _by_name(given: Any, names: list[str], keyword: str) -> dict[str, Any]:
    """A setting that is one for all scores, or a dict by their names."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{keyword} names {unknown[0]!r}, but the scores are {names}")
    return dict(given)
