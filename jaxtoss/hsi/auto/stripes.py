"""Stripes: offsets of whole columns or rows, band by band."""

import jax
import jax.numpy as jnp
from jax import Array

_STRIPED_SHARE = 0.25


def refit_offsets(offsets: tuple[Array, Array], misfit: Array, seen: Array) -> tuple[Array, Array]:
    """New offsets of the columns (width, bands) and the rows (height, bands).

    `misfit` is what the other bands and the present offsets leave unexplained, and is zero where
    not `seen`. A scene also leaves some of that along its lines, but about as much in either
    direction: the quieter direction says how much is no stripe.
    """
    counts = [seen.sum(axis, dtype=misfit.dtype) for axis in (0, 1)]
    means = [offsets[axis] + misfit.sum(axis) / jnp.maximum(counts[axis], 1) for axis in (0, 1)]
    powers = [
        (count * mean**2).sum(axis=0) / jnp.maximum((count > 0).sum(axis=0), 1)
        for mean, count in zip(means, counts, strict=True)
    ]
    white = (misfit**2).sum(axis=(0, 1)) / jnp.maximum(counts[0].sum(axis=0), 1)
    null = jnp.maximum(jnp.minimum(*powers), white) + 1e-20
    return _shrink(means[0], counts[0] / null), _shrink(means[1], counts[1] / null)


def _shrink(means: Array, precision: Array) -> Array:
    """The posterior mean of offsets of which most are zero and the rest Gaussian."""
    lines = jnp.maximum((precision > 0).sum(axis=0, dtype=means.dtype), 1)
    excess = (precision * means**2).sum(axis=0) / lines - 1 - 4 * jnp.sqrt(2 / lines)
    slab = jnp.maximum(excess, 0) / _STRIPED_SHARE
    gain = slab / (1 + slab)

    def striped(offsets: Array) -> Array:
        prior = _STRIPED_SHARE / (1 - _STRIPED_SHARE) / jnp.sqrt(1 + slab)
        return jax.nn.sigmoid(jnp.log(prior) + 0.5 * gain * precision * offsets**2)

    # The lines without a stripe, not all lines, set the band's level.
    plain = precision * (1 - striped(means))
    means = means - (plain * means).sum(axis=0) / (plain.sum(axis=0) + 1e-20)
    own_gain = 1 - 1 / jnp.maximum(precision * means**2, 1)
    return jnp.where(slab > 0, means * striped(means) * jnp.maximum(gain, own_gain), 0)
