"""The tridiagonal systems of non-wrapping differences, solved by two recursive filters."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.sharding import varying_like


def solve_along(rhs: Array, axis: int, shift: Array, scale: Array) -> Array:
    """x with (shift · I + scale · DᵀD) x = rhs along `axis`, on which `shift` > 0 has length one.

    On the signal mirrored at both ends, the matrix is gain · (1 − decay · S)(1 − decay · S⁻¹) for
    the shift S by one place. Each factor is undone by one sweep, in place. It has no derivative.

    >>> from jax import jit
    >>> solve = jit(solve_along, static_argnames="axis")
    >>> solve(jnp.array([3.0, 0.0]), 0, jnp.ones(1), jnp.ones(())).round(4).tolist()
    [2.0, 1.0]
    """
    count, rhs = rhs.shape[axis], varying_like(rhs, shift, scale)
    margin = shift / 2 + jnp.sqrt(shift * (shift / 4 + scale))
    gain = scale + margin
    decay, log_decay = scale / gain, -jnp.log1p(margin / scale)

    def plane(x: Array, index: Array | int) -> Array:
        return lax.dynamic_slice_in_dim(x, index, 1, axis)

    # The first sweep comes in from the mirror image: from as far as is felt, or a whole period.
    felt = jnp.log(jnp.finfo(rhs.dtype).eps / 2) / log_decay.max()
    reach = jnp.minimum(jnp.ceil(felt), 2 * count).astype(int)

    def approach(step: Array, last: Array) -> Array:
        mirrored = reach - 1 - step
        return plane(rhs, jnp.minimum(mirrored, 2 * count - 1 - mirrored)) + decay * last

    before = lax.fori_loop(jnp.zeros_like(reach), reach, approach, jnp.zeros_like(plane(rhs, 0)))
    before /= -jnp.expm1(2 * count * log_decay)

    def sweep(x: Array, last: Array, weight: Array | int, back: bool) -> tuple[Array, Array]:
        def advance(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index = count - 1 - step if back else step
            new = weight * plane(carry[0], index) + decay * carry[1]
            return lax.dynamic_update_slice_in_dim(carry[0], new, index, axis), new

        return lax.fori_loop(0, count, advance, (x, last))

    halfway, last = sweep(rhs, before, 1, back=False)
    return sweep(halfway, last / margin, 1 / gain, back=True)[0]
