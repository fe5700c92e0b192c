"""Following the leading singular vectors of slowly changing complex matrices.

One step of subspace iteration from the last right vectors V gives Q = orth(M V), and M ≈ Q (Qᴴ M).
A matrix comes as its real part stacked on its imaginary part, so that all products are real.
"""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtoss._numerics.arrays import matmul, stacked_matmul
from jaxtoss._numerics.orthonormal import orthonormal


def first_guess(count: int, columns: int, width: int, dtype: DTypeLike) -> Array:
    """V (count, columns, width) to start from, for matrices whose parts have the type `dtype`."""
    # Random, so that no pattern in the data is orthogonal to all of them.
    guess = np.random.default_rng(0).standard_normal((columns, width)) / columns**0.5
    complex_type = np.result_type(dtype, np.complex64)
    return jnp.broadcast_to(jnp.asarray(guess, complex_type), (count, columns, width))


def factorise(stacked: Array, guess: Array) -> tuple[Array, Array]:
    """Q (count, rows, width) and Qᴴ M (count, width, columns)."""
    chex.assert_shape(stacked, (len(guess), None, guess.shape[1]))
    left = orthonormal(stacked_matmul(stacked, guess))
    small = matmul(embed(jnp.conj(left).mT), stacked)
    return left, lax.complex(*jnp.split(small, 2, axis=-2))


def embed(m: Array) -> Array:
    """The real matrix that acts on [Re x; Im x] as `m` acts on x."""
    return jnp.block([[m.real, -m.imag], [m.imag, m.real]])


def next_guess(small: Array, vectors: Array, values: Array, guess: Array) -> Array:
    """The right vectors of Qᴴ M, or the old guess where σ is lost in rounding."""
    values = values[..., None, :]
    resolved = values > jnp.finfo(values.dtype).eps ** 0.5 * values[..., :1]
    scaled = vectors / jnp.where(resolved, values, 1).astype(small.dtype)
    return jnp.where(resolved, matmul(jnp.conj(small).mT, scaled), guess)
