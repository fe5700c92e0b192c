"""Finding a subspace despite missing entries, and turning it towards the data."""

import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import fibres, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.orthonormal import orthonormal


def filled(x: Array, mask: Array, axis: int) -> Array:
    """A start for the missing entries: the mean fibre along `axis`, at each fibre's own level."""
    seen, count = fibres(jnp.where(mask, x, 0), axis), fibres(mask.astype(x.dtype), axis)
    counts = count.sum(axis=0)
    overall = seen.sum() / jnp.maximum(counts.sum(), 1)
    mean = jnp.where(counts > 0, seen.sum(axis=0) / jnp.maximum(counts, 1), overall)
    weight = matmul(count, mean**2)
    level = jnp.where(weight > 0, matmul(seen, mean) / jnp.where(weight > 0, weight, 1), 1)
    guess = jnp.outer(level, mean).reshape(jnp.moveaxis(x, axis, -1).shape)
    return jnp.where(mask, x, jnp.moveaxis(guess, -1, axis))


def refitted(
    basis: Array,
    coefficients: Array,
    pull: Array,
    axis: int,
    held: tuple[Array, Array] | None = None,
) -> Array:
    """U after a least-squares step that moves A ×ₙ U along G = `pull`, with A kept.

        U ← orth(U + (I − UUᵀ) GᵀA (AᵀA)⁻¹),  with one fibre a row of G and of A.

    Where R must stay orthogonal to U, `held` is R and the multiplier N of that constraint. Turning
    U then turns R too, which adds −RᵀN to GᵀA and at most ‖R‖² to AᵀA.
    """
    a = fibres(coefficients, axis)
    descent, gram = matmul(fibres(pull, axis).T, a), matmul(a.T, a)
    limits = jnp.finfo(a.dtype)
    ridge = 16 * limits.eps * jnp.trace(gram) + limits.tiny**0.25
    if held is not None:
        descent -= matmul(fibres(held[0], axis).T, fibres(held[1], axis))
        ridge += jnp.sum(held[0] ** 2)
    descent -= matmul(basis, matmul(basis.T, descent))
    gram += ridge * jnp.eye(len(gram), dtype=a.dtype)
    return orthonormal(basis + solve_positive(gram, descent.T).T)
