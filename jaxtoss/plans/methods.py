"""A plan's methods as functions, each with its share of the grid."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxtoss
from jaxtoss import baselines
from jaxtoss.models import Model
from jaxtoss.plans import sources, values
from jaxtoss.plans.plan import GridValues, Plan, folded, source_of
from jaxtoss.sweeping.calls import Signature
from jaxtoss.sweeping.grids import read_grid
from jaxtoss.sweeping.scores import estimate_of


class Contender(NamedTuple):
    """A row of the tables."""

    label: str
    name: str
    """What the journal calls it: our name for it, or that of the user's function."""
    solver: Callable[..., Any]
    grid: GridValues
    source: str = ""
    """The checksum of a user's code."""

    @property
    def points(self) -> list[dict[str, Any]]:
        """Every combination of the grid's values, in the order of a sweep."""
        combinations = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, one, strict=True)) for one in combinations]

    @property
    def is_published(self) -> bool:
        """Whether a paper fixes its results, so that they hold from one release to the next."""
        return not self.source and self.name != "auto"


def resolve(plan: Plan) -> list[Contender]:
    """The plan's methods. Each can be called at every point of its grid."""
    found = [_find(label, given, bool(plan.scenes)) for label, given in plan.methods.items()]
    scopes = {folded(name.rpartition(".")[0]) for name in plan.grid}
    if unknown := scopes - {"", *map(folded, plan.methods)}:
        raise ValueError(
            f"grid: there is no method {min(unknown)!r}; there are {', '.join(plan.methods)}"
        )
    methods = [method._replace(grid=_share(plan.grid, method, len(found) == 1)) for method in found]
    taken = {folded(name) for method in methods for name in method.grid}
    if spare := [name for name in plan.grid if "." not in name and folded(name) not in taken]:
        raise ValueError(f"grid: none of the methods has {spare[0]!r}")
    for method in methods:
        with sources.blamed_on(method.label):
            _check_call(method)
    return methods


def _find(label: str, given: str, cubes: bool) -> Contender:
    place, function = source_of(given)
    if function:
        solver, checksum = sources.load(place, function)
        return Contender(label, function, _solving(solver), {}, checksum)
    others = baselines.CUBE_METHODS if cubes else baselines.VIDEO_METHODS
    try:
        name = values.one_of(("paper", "auto", *others), given)
    except ValueError as error:
        raise ValueError(f"method: {error}; your own is FILE.py:NAME or MODULE:NAME") from None
    if name == "paper":
        return Contender(label, name, jaxtoss.hsi.solve if cubes else jaxtoss.video.solve, {})
    if name == "auto":
        return Contender(label, name, jaxtoss.restore if cubes else jaxtoss.background, {})
    return Contender(label, name, others[name].solve, {})


def _solving(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function may return a result, an array, or a `Model` that is yet to be solved."""

    @functools.wraps(function)
    def solver(*arguments: Any, **keywords: Any) -> Any:
        result = function(*arguments, **keywords)
        result = result.solve() if isinstance(result, Model) else result
        if not hasattr(estimate_of(result), "shape"):
            kind = type(result).__name__
            raise ValueError(f"it must return an array, a Model or a solver's result, not {kind}")
        return result

    return solver


def _share(grid: GridValues, method: Contender, alone: bool) -> GridValues:
    """The axes that are the method's by its label, over the common ones that it can take."""
    signature = Signature(method.solver)
    declared = {folded(name): name for name in signature.names}
    common, own = {}, {}
    for given, axis in grid.items():
        label, _, name = given.rpartition(".")
        name = name.strip().replace("-", "_")
        name = name if name in signature.names else declared.get(folded(name), name)
        if not label:
            common[name] = axis
        elif folded(label) == folded(method.label):
            own[name] = axis
    takes_all = alone or signature.takes_any_keyword or signature.takes_any_weight(common | own)
    return {
        name: axis for name, axis in common.items() if takes_all or name in signature.names
    } | own


def _check_call(method: Contender) -> None:
    call = read_grid(method.solver, method.grid).points[0]
    signature = inspect.signature(method.solver)
    try:
        call.given_to(signature.bind, None)
    except TypeError as error:
        raise ValueError(
            f"{method.name}({', '.join(signature.parameters)}) cannot be called with the data and "
            f"{'the weights ' + ', '.join(method.grid) if method.grid else 'no grid'}: {error}"
        ) from None
