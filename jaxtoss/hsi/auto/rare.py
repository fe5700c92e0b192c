"""The prior of the orthogonal residual: it is nothing, but for rare features that noise is not."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.linalg import window_sum

_THREE, _NINE = (1.0,) * 3, (1.0,) * 9
# Sums of 9 and of 27 squared standard normals pass these about once in a million.
_IMPLAUSIBLE_9, _IMPLAUSIBLE_27 = 45.0, 78.0
# Impulses raise the plausible sum by this much for each entry and unit of density.
_RAISE = 11.0


@jax.jit
def keep_rare(residual: Array, impulse_density: Array) -> Array:
    """The part of `residual` (height, width, bands), in noise levels, that noise cannot explain.

    Windows of 3 × 3 pixels in one band or in three, and of nine bands in one pixel, are kept if
    their energy is implausible. No entry counts for more than the surprise of an impulse,
    −2 log(density / 2), so lone wild values do not pass.

    >>> import numpy as np
    >>> line = np.zeros((9, 9, 1))
    >>> line[3:6, 3:6], line[0, 8] = -15, 40
    >>> np.asarray(keep_rare(line, np.zeros(1)))[[4, 0], [4, 8], 0].round().tolist()
    [-15.0, 0.0]
    """

    def excess(sums: Array, entries: int, implausible: float) -> Array:
        return jnp.clip(sums / (implausible + _RAISE * entries * impulse_density) - 1, 0, 0.25)

    energy = residual**2
    surprise = jnp.minimum(energy, -2 * jnp.log(jnp.maximum(impulse_density, 1e-3) / 2))
    squares = window_sum(surprise, _THREE)
    blocks = excess(window_sum(squares, _THREE, (2,)), 27, _IMPLAUSIBLE_27)
    spatial = excess(squares, 9, _IMPLAUSIBLE_9) + window_sum(blocks, _THREE, (2,))
    spectral = excess(window_sum(surprise, _NINE, (2,)), 9, _IMPLAUSIBLE_9)
    found = window_sum(spatial, _THREE) + window_sum(spectral, _NINE, (2,))
    return residual * jnp.minimum(4 * found, 1) * energy / (energy + 1)
