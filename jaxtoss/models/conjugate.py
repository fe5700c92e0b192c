"""Preconditioned conjugate gradients whose derivative is that of the steps which they take.

`jax.scipy.sparse.linalg.cg` differentiates the exact solution, which an early stop does not reach.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxtoss._numerics.platforms import in_any_member
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.models.unknowns import add, energy, inner, positive

Tree = TypeVar("Tree")

# They solve for the change of an ADMM step, so their error shrinks as the ADMM settles.
_TOLERANCE = 1e-2
# The lengths of two nested scans, for at most 30 steps. The outer one skips five at a time.
_NESTING = (6, 5)


class _Search(NamedTuple):
    x: PyTree[Array]
    residual: PyTree[Array]
    direction: PyTree[Array]
    alignment: Array
    """rᵀP r of the step before."""
    active: Array


def conjugate_gradients(
    matrix: Callable[[Tree], Tree], right: Tree, precondition: Callable[[Tree], Tree]
) -> Tree:
    """x with M x = `right`, to within 1% of it or after 30 steps, for a positive definite M."""
    # x is proportional to the right side. At size one, no product or derivative underflows.
    peaks = [jnp.abs(leaf).max() for leaf in jax.tree.leaves(lax.stop_gradient(right))]
    unit = positive(add(*peaks))
    right = jax.tree.map(lambda b: b / unit, right)
    enough = _TOLERANCE**2 * energy(right)

    def step(old: _Search) -> _Search:
        guess = precondition(old.residual)
        alignment = inner(old.residual, guess)

        def share(top: Array, bottom: Array) -> Array:
            usable = old.active & (bottom > 0)  # Under `vmap`, a member that is done stands still.
            return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)

        direction = _moved(guess, share(alignment, old.alignment), old.direction)
        image = matrix(direction)
        length = share(alignment, inner(direction, image))
        x, residual = _moved(old.x, length, direction), _moved(old.residual, -length, image)
        return _Search(x, residual, direction, alignment, old.active & (energy(residual) > enough))

    def repeated(once: Callable[[_Search], _Search], count: int) -> Callable[[_Search], _Search]:
        @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def if_active(search: _Search, _: None) -> tuple[_Search, None]:
            return lax.cond(in_any_member(search.active), once, lambda same: same, search), None

        return lambda search: lax.scan(if_active, search, length=count)[0]

    zeros = jax.tree.map(jnp.zeros_like, right)
    first = _Search(zeros, right, zeros, jnp.zeros_like(enough), jnp.array(True))
    last = functools.reduce(repeated, reversed(_NESTING), step)(varying_like(first, right))
    return jax.tree.map(lambda x: unit * x, last.x)


def _moved(point: Tree, length: Array, direction: Tree) -> Tree:
    return jax.tree.map(lambda x, d: x + length * d, point, direction)
