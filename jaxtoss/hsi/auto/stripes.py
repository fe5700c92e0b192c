"""Stripes: offsets of whole columns or rows, band by band.

Arrays of (lines, bands) hold the columns first and then the rows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import matmul

_STRIPED_SHARE = 0.25
# Structure wider than this many lines belongs to the scene.
_WIDEST = 4


def line_sums(cube: Array) -> Array:
    """The sum along every column and row."""
    return jnp.concatenate([cube.sum(axis=0), cube.sum(axis=1)])


def spread_out(offsets: Array, width: int) -> Array:
    """The offset of every entry of the cube."""
    return offsets[None, :width] + offsets[width:, None]


def find_offsets(means: Array, counts: Array, width: int, white: Array, has_scene: Array) -> Array:
    """The stripes among the `means` of lines of `counts` entries with noise variance `white`.

    A scene also shows in these means, but about as much in either direction, so the quieter
    direction says how much is no stripe. If the means hold the whole scene (`has_scene`), a band
    must also stand out from most of the bands near it.
    """
    upright = np.arange(len(means)) < width
    directions = jnp.asarray(np.stack([upright, ~upright]), means.dtype)
    means = jnp.where(counts > 0, means - _median(means[_neighbours(width, len(means) - width)]), 0)
    lines = jnp.maximum(matmul(directions, jnp.minimum(counts, 1)), 1)
    powers = matmul(directions, counts * means**2) / lines
    null = jnp.maximum(jnp.minimum(powers[0], powers[1]), white) + 1e-20
    usual = _median((powers / null).T[_neighbours(len(null))]).T
    null = null * jnp.where(has_scene, 3 * jnp.maximum(usual, 1), 1)

    # The posterior mean of offsets of which most are zero and the rest Gaussian.
    slab = jnp.maximum(powers / null - 1 - 4 * jnp.sqrt(2 / lines), 0) / _STRIPED_SHARE
    slab, null = (jnp.where(upright[:, None], x[0], x[1]) for x in (slab, null))
    energy, gain = counts * means**2 / null, slab / (1 + slab)
    prior_odds = _STRIPED_SHARE / (1 - _STRIPED_SHARE) / jnp.sqrt(1 + slab)
    striped = jax.nn.sigmoid(jnp.log(prior_odds) + 0.5 * gain * energy)
    return jnp.where(slab > 0, means * striped * jnp.maximum(gain, 1 - 1 / energy), 0)


def _neighbours(*lengths: int) -> np.ndarray:
    """(window, lines): the indices about each one, mirrored at the ends of one or two runs."""
    runs = [
        np.pad(run, _WIDEST, "reflect") for run in np.split(np.arange(sum(lengths)), lengths[:-1])
    ]
    windows = [np.lib.stride_tricks.sliding_window_view(run, 2 * _WIDEST + 1) for run in runs]
    return np.concatenate(windows).T


def _median(values: Array) -> Array:
    """The lower median along a short first axis, by counting, since XLA sorts slowly."""
    at_most = sum((value <= values).astype(values.dtype) for value in values)
    return jnp.where(2 * at_most >= len(values), values, jnp.inf).min(axis=0)
