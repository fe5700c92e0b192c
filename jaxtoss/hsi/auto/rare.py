"""The prior of the orthogonal residual: it is nothing, but for rare features that noise is not."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss.hsi.auto.linalg import window_sum

# A sum of nine squared standard normals passes this about once in ten million.
_IMPLAUSIBLE = 50.0
_THREE, _NINE = (1.0,) * 3, (1.0,) * 9


def keep_rare(residual: Array, impulse_density: Array) -> Array:
    """The part of `residual` (height, width, bands), in noise levels, that noise cannot explain.

    Windows of 3 × 3 pixels in one band, and of nine bands in one pixel, are kept if their energy
    is implausible. No entry counts for more than the surprise of an impulse, −2 log(density), so
    lone wild values do not pass.

    >>> line = jnp.zeros((9, 9, 1)).at[3:6, 3:6].set(-15.0).at[0, 8].set(40.0)
    >>> kept = keep_rare(line, jnp.zeros(1))
    >>> round(float(kept[4, 4, 0])), round(float(kept[0, 8, 0]))
    (-15, 0)
    """
    energy = residual**2
    surprise = jnp.minimum(energy, -2 * jnp.log(jnp.maximum(impulse_density, 1e-4) / 2))
    patches = jnp.clip(window_sum(surprise, _THREE) / _IMPLAUSIBLE - 1, 0, 0.25)
    spectra = jnp.clip(window_sum(surprise, _NINE, (2,)) / _IMPLAUSIBLE - 1, 0, 0.25)
    patches, spectra = lax.optimization_barrier((patches, spectra))
    found = window_sum(patches, _THREE) + window_sum(spectra, _NINE, (2,))
    return residual * jnp.minimum(4 * found, 1) * energy / (energy + 1)
