"""How a user's solver is called, read from its signature. `tune` shares it."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax

from jaxtoss import admm

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_OPTION_NAMES = tuple(field.name for field in dataclasses.fields(admm.Options))


@jax.tree_util.register_pytree_node_class
class Named(dict[str, Any]):
    """Weights for a solver that names no class for them. `w.a` is `w["a"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no weight {name!r} among {list(self)}")
        return self[name]

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, values: tuple) -> "Named":
        return cls(zip(names, values, strict=True))


class Arguments(NamedTuple):
    """What a solver gets beside its data. `keywords` are traced, and `static` ones are not."""

    weights: Any = None
    keywords: Mapping[str, Any] = {}
    static: tuple[tuple[str, Any], ...] = ()

    def given_to(self, solver: Callable[..., Any], data: Any, **more: Any) -> Any:
        """The solver's result on `data`."""
        weights = () if self.weights is None else (self.weights,)
        return solver(data, *weights, **self.keywords, **dict(self.static), **more)


class Signature:
    """Where named values go in a call of `solver`: its weights, a keyword, or its `options`."""

    def __init__(self, solver: Callable[..., Any]) -> None:
        if not callable(solver):
            raise ValueError(f"the solver must be a function, got {type(solver).__name__}")
        self.parameters = parameters(solver)
        positional = [p for p in self.parameters.values() if p.kind in POSITIONAL]
        self._second = positional[1] if len(positional) > 1 else None
        self.weights_class = self._second and _class_of(solver, self._second)

    @property
    def names(self) -> list[str]:
        """The names that the solver declares: of its weights, its keywords and its options."""
        fields = field_names(self.weights_class)
        named = [p.name for p in self.parameters.values() if p.kind is not p.VAR_KEYWORD]
        options = _OPTION_NAMES if "options" in self.parameters else ()
        return [*fields, *named[2 if self.weights_class else 1 :], *options]

    def takes_any_weight(self, names: Collection[str]) -> bool:
        """Whether its second argument holds whatever it does not declare of these `names`."""
        second = self._second
        if second is None or self.weights_class is not None:
            return False
        return second.name not in names and not isinstance(second.default, int | float)

    @property
    def takes_any_keyword(self) -> bool:
        return any(p.kind is p.VAR_KEYWORD for p in self.parameters.values())

    def arguments(self, values: Mapping[str, Any]) -> Arguments:
        """The call that sets each name to its value."""
        fields = field_names(self.weights_class)
        weights, keywords, options = {}, {}, {}
        for name, value in values.items():
            if name in fields:
                weights[name] = value
            elif name in self.parameters:
                keywords[name] = value
            elif name in _OPTION_NAMES and "options" in self.parameters:
                options[name] = value
            elif self.takes_any_weight(values):
                weights[name] = value
            elif self.takes_any_keyword:
                keywords[name] = value
            else:
                known = ", ".join(self.names) or "none"
                raise ValueError(f"the solver has no {name!r}; it has {known}")
        if options:
            bound = self.parameters["options"].default
            bound = bound if isinstance(bound, admm.Options) else admm.Options()
            keywords["options"] = admm.Options(**options).over(bound)
        for name, value in keywords.items():
            default = getattr(self.parameters.get(name), "default", None)
            if type(value) is int and isinstance(default, float):
                keywords[name] = float(value)
        # Any other whole number given by keyword is a rank, a size or a switch, which fixes shapes.
        static = {name: value for name, value in keywords.items() if isinstance(value, int)}
        traced = {name: value for name, value in keywords.items() if name not in static}
        required = (
            self.weights_class and self._second and self._second.default is self._second.empty
        )
        built = (self.weights_class or Named)(**weights) if weights or required else None
        return Arguments(built, traced, tuple(static.items()))


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The function's parameters, or none if it does not tell."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def field_names(kind: Any) -> tuple[str, ...]:
    """The fields of a dataclass, Equinox module or named tuple; nothing for any other."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind) if field.init)
    return getattr(kind, "_fields", ()) if isinstance(kind, type) else ()


def _class_of(solver: Callable[..., Any], parameter: inspect.Parameter) -> type | None:
    annotation = parameter.annotation
    if isinstance(annotation, str):
        while isinstance(inner := inspect.unwrap(solver), functools.partial):
            solver = inner.func
        try:
            annotation = typing.get_type_hints(inner).get(parameter.name)
        except (NameError, TypeError):
            annotation = None
    candidates = (annotation, *typing.get_args(annotation), type(parameter.default))
    classes = (c for c in candidates if isinstance(c, type))
    return next((c for c in classes if dataclasses.is_dataclass(c) or field_names(c)), None)
