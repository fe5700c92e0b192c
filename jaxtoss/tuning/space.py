"""The tunable numbers of any pytree of weights, as one vector whose origin is the start."""

from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtoss import admm
from jaxtoss._numerics.arrays import is_traced
from jaxtoss.problem import is_network

_REACH = 20.0  # in logarithms, which keeps a runaway weight finite


class Space:
    """Weights that cannot be negative move by factors, so a zero stays zero; others by steps.

    Outside a network, a single number cannot be negative unless it starts so. An array cannot if
    the weights are `NonNegative`, or if `refuses` says so of the weights with that array negative.

    >>> space = Space({"gain": 2.0, "offset": -1.0, "off": 0.0}, only=None)
    >>> space.weights_at(np.log([3.0, 1.0]))
    {'gain': 6.0, 'off': 0.0, 'offset': -1.0}
    """

    def __init__(
        self,
        start: Any,
        only: Collection[str] | None,
        refuses: Callable[[Any], bool] = lambda weights: False,
    ) -> None:
        paths, self._tree = jax.tree.flatten_with_path(start)
        self._leaves = [leaf for _, leaf in paths]
        names = [jax.tree_util.keystr(path[:1], simple=True) for path, _ in paths]
        only = [only] if isinstance(only, str) else only
        if unknown := [name for name in only or () if name not in names]:
            raise ValueError(f"there is no weight {unknown[0]!r} among {sorted(set(names))}")
        nodes = jax.tree.leaves(start, is_leaf=is_network)
        in_network = [is_network(node) for node in nodes for _ in jax.tree.leaves(node)]

        def is_unsigned(index: int, leaf: Any) -> bool:
            if isinstance(start, admm.NonNegative):
                return True
            if np.any(np.asarray(leaf) < 0):
                return False
            if in_network[index]:
                return not np.ndim(leaf) and bool(leaf > 0)
            if not np.ndim(leaf):
                return True
            negative = [*self._leaves[:index], -1 - np.asarray(leaf), *self._leaves[index + 1 :]]
            return refuses(jax.tree.unflatten(self._tree, negative))

        self._parts: dict[int, tuple[slice, bool]] = {}
        self.size = 0
        for index, (name, leaf) in enumerate(zip(names, self._leaves, strict=True)):
            if _is_real(leaf) and (only is None or name in only):
                by_factors = is_unsigned(index, leaf)
                if np.any(leaf) or not by_factors:
                    self._parts[index] = slice(self.size, self.size + np.size(leaf)), by_factors
                    self.size += int(np.size(leaf))
        if not self.size:
            raise ValueError(f"there is no weight to tune in {start!r}")

    @property
    def by_factors(self) -> bool:
        """Whether every weight moves by factors."""
        return all(by_factors for _, by_factors in self._parts.values())

    def weights_at(self, position: Any) -> Any:
        """The weights at a (size,) position, which may be traced."""
        xp, leaves = jnp if is_traced(position) else np, list(self._leaves)
        for index, (part, by_factors) in self._parts.items():
            start, move = np.asarray(leaves[index]), position[part].reshape(np.shape(leaves[index]))
            moved = start * xp.exp(xp.clip(move, -_REACH, _REACH)) if by_factors else start + move
            if start.ndim:
                leaves[index] = jnp.asarray(moved, jnp.result_type(leaves[index]))
            else:
                leaves[index] = moved if is_traced(moved) else float(f"{moved:.12g}")
        return jax.tree.unflatten(self._tree, leaves)


def _is_real(leaf: Any) -> bool:
    plain = isinstance(leaf, int | float) and not isinstance(leaf, bool)
    return plain or eqx.is_inexact_array(leaf)
