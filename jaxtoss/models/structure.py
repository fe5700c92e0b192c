"""The unknowns that a model is declared with: its split, and its further components."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxtoss import toss
from jaxtoss._numerics.arrays import check_axis

PARTS = ("whole", "dominant", "coefficients", "residual")
"""X, A ×ₙ U, A and R."""
Shape = tuple[int, ...]
InnerBases = tuple[tuple[Array, ...], ...]
"""The bases of a penalty's own split: by member of its argument, and by axis."""


def as_axes(axes: int | Iterable[int]) -> tuple[int, ...]:
    given = tuple(axes) if isinstance(axes, Iterable) else (axes,)
    if not all(isinstance(axis, int | np.integer) for axis in given):
        raise ValueError(f"expected one or more axes as whole numbers, got {axes!r}")
    return tuple(map(int, given))


def from_front(axes: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    counted = tuple(check_axis(axis, ndim) for axis in axes)
    if len(set(counted)) < len(counted):
        raise ValueError(f"the axes {axes} name one axis twice")
    return counted


def _hashable(setting: Any) -> Any:
    return tuple(setting) if isinstance(setting, list) else setting


class Modes(NamedTuple):
    """A `Split` of a tensor of known shape, with one entry an axis. It is static."""

    axes: tuple[int, ...] = ()
    ranks: tuple[int, ...] = ()
    refit: tuple[bool, ...] = ()

    def reduced(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the coefficients."""
        ranks = dict(zip(self.axes, self.ranks, strict=True))
        return tuple(ranks.get(axis, length) for axis, length in enumerate(shape))


class Split(eqx.Module):
    """X = A ×ₙ U + R along `axis`, for a tensor of any order.

    With a tuple of axes, each has a basis of its own, and A is the core of a Tucker form.
    `basis` is then a tuple too, and `rank` and `refit` may be.

    Attributes:
        basis: U, (n,) or (n, r), which is orthonormalised. By default the principal subspace of
            the model's start, of this `rank`.
        orthogonal: whether to keep R orthogonal to the subspace.
        residual: False leaves R out, so that X lies in the subspace.
        refit: whether U is an unknown too. The model is then not convex.

    >>> Split(rank=(2, 5), axis=(0, 3), residual=False).rank
    (2, 5)
    """

    basis: Any = None
    rank: Any = eqx.field(static=True, default=1, kw_only=True, converter=_hashable)
    axis: Any = eqx.field(static=True, default=-1, kw_only=True, converter=_hashable)
    orthogonal: bool = eqx.field(static=True, default=False, kw_only=True)
    residual: bool = eqx.field(static=True, default=True, kw_only=True)
    refit: Any = eqx.field(static=True, default=False, kw_only=True, converter=_hashable)

    def __check_init__(self) -> None:
        if not as_axes(self.axis):
            raise ValueError("a split needs an axis")
        self._each("refit")
        for basis, rank in zip(self._bases(), self._each("rank"), strict=True):
            if not isinstance(rank, int | np.integer):
                raise ValueError(f"rank must be a whole number, got {rank}")
            if basis is not None and rank != 1:
                raise ValueError("give either a basis, or the rank of a principal one")

    def _each(self, name: str) -> tuple:
        setting, count = getattr(self, name), len(as_axes(self.axis))
        if isinstance(setting, tuple) and len(setting) != count:
            raise ValueError(f"expected one {name} for each axis of {self.axis}, got {setting}")
        return setting if isinstance(setting, tuple) else (setting,) * count

    def _bases(self) -> tuple:
        if not isinstance(self.axis, tuple):
            return (self.basis,)
        given = (None,) * len(self.axis) if self.basis is None else self.basis
        if not isinstance(given, tuple | list) or len(given) != len(self.axis):
            raise ValueError(f"expected a tuple with a basis or None for each axis of {self.axis}")
        return tuple(given)


def refits(split: Split | None) -> bool:
    """Whether a basis of the split is an unknown."""
    return split is not None and any(split._each("refit"))


def modes_of(split: Split | None, shape: tuple[int, ...]) -> tuple[Modes, tuple]:
    """The split of a tensor of this shape, and each axis's checked basis or None."""
    if split is None:
        return Modes(), ()
    axes = from_front(as_axes(split.axis), len(shape))
    bases, ranks = [], []
    for axis, basis, rank in zip(axes, split._bases(), split._each("rank"), strict=True):
        if not 1 <= rank <= shape[axis]:
            raise ValueError(
                f"expected a rank from 1 to {shape[axis]}, the axis's length, got {rank}"
            )
        bases.append(None if basis is None else toss.check_basis(basis, shape[axis]))
        ranks.append(int(rank) if basis is None else bases[-1].shape[1])
    return Modes(axes, tuple(ranks), tuple(map(bool, split._each("refit")))), tuple(bases)


class Component(eqx.Module):
    """A further unknown C, which is no part of X: the first data term becomes g(H X + C − Y).

    Attributes:
        name: what a penalty gives as `on`, and the key in the result's `components`.
        constant: the axes along which it is constant. It has length one there, also for its
            penalties.

    >>> Component("stripes", constant=0).constant
    (0,)
    """

    name: str = eqx.field(static=True)
    constant: tuple[int, ...] = eqx.field(static=True, default=(), converter=as_axes, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.name, str) or self.name in ("", *PARTS):
            raise ValueError(f"a component needs a name of its own, got {self.name!r}")


def shape_of(component: Component, observed: tuple[int, ...]) -> tuple[int, ...]:
    """A component's shape, for data of the shape `observed`."""
    constant = from_front(component.constant, len(observed))
    return tuple(1 if axis in constant else length for axis, length in enumerate(observed))
