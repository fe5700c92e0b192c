"""Stripes inside the signal's subspace: dust on a slit, or the part of any stripe that bands share.

No band gives them away to another, so the neighbouring line must. On the coefficient images, the
step δ from line j to line j + 1 is

    δ = (γⱼ₊₁ − γⱼ) · f + the scene's own step

for a pattern f: the pixel's spectrum for a gain that all bands share, ones for a shared offset, and
each image alone for the rest. The scene's steps have heavy tails, so flat places carry the fit.
Least squares along each line give the steps of γ, which `steps` sums up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.estimation.steps import PARTS, integrate

# Stripes that bands share are in the leading directions; twice the prior's width takes them in.
_IMAGES = 24
# Each part of a line needs a few pixels.
_SHORTEST_PART = 6
# The first pass still has the stripes in its weights.
_PASSES = 2
# No step weighs more than one over this, where the usual step weighs 1.
_FLATTEST = 0.1


class Hints(NamedTuple):
    """What the stripes of single bands say of those of columns, and of rows: arrays of (2,)."""

    wanted: Array
    variance: Array
    """In units of the noise's."""
    proportional: Array
    """The share of them that scales with the brightness."""


def shared_stripes(
    cube: Array, live: Array, model: Spectrum, zero: Array, unit: Array, hints: Hints
) -> tuple[Array, Array]:
    """The stripes of a centred cube, and the root mean square of each axis's shared gain.

    The input's 0 is `zero` in the cube, and a step of the input is `unit`, up to a factor.
    """
    (height, width), count = cube.shape[:2], min(_IMAGES, cube.shape[2])
    if min(height, width) < PARTS * _SHORTEST_PART:
        return jnp.zeros_like(cube), 0 * hints.variance
    forward = matmul(model.whitening.forward, model.vectors[:, :count])
    unit = unit / (jnp.abs(matmul(unit, forward)).max() + 1e-30)
    signal, mean, ones = (matmul(x, forward) for x in (cube - zero, -zero, unit))
    brightness = matmul(signal, mean / ((mean**2).sum() + 1e-30))[..., None]

    def fit(axis: tuple[Array, Hints]) -> Array:
        stack, hint = axis
        scaled = 1 + hint.proportional * (stack[..., -2:-1] - 1)
        return hint.wanted * _fit_columns(stack[..., :-2], stack[..., -1:], scaled, ones, hint)

    gamma = each(fit, (_as_columns(jnp.concatenate([signal, brightness, live], axis=2)), hints))
    columns, rows = gamma[0, None, :width], gamma[1, :height, None]
    both = columns + rows
    scaling = columns * hints.proportional[0] + rows * hints.proportional[1]
    own = (both + (brightness - 1) * scaling)[..., 2:]
    backward = matmul(model.vectors[:, :count].T, model.whitening.backward)
    stripes = both[..., :1] * (cube - zero) + both[..., 1:2] * unit + matmul(own, backward)
    return stripes, jnp.sqrt(
        (gamma[..., 0] ** 2).sum(axis=1) / np.array([width, height], cube.dtype)
    )


def _as_columns(stack: Array) -> Array:
    """A stack of images and its transpose in one shape, so that one program serves both."""
    length, lines = sorted(stack.shape[:2])
    length -= length % PARTS

    def fitted(x: Array) -> Array:
        return jnp.pad(
            x[np.arange(length) * len(x) // length], [(0, 0), (0, lines - x.shape[1]), (0, 0)]
        )

    return jnp.stack([fitted(stack), fitted(stack.swapaxes(0, 1))])


def _fit_columns(signal: Array, live: Array, scaled: Array, ones: Array, hint: Hints) -> Array:
    """γ, as (columns, 2 + images): the shared gain, the shared offset, and each image's own."""
    count, paired = signal.shape[2], live[:, 1:] * live[:, :-1]
    factor, shared = (scaled[:, 1:] + scaled[:, :-1]) / 2, jnp.arange(count + 2) < 2

    def refine(index: Array, gamma: Array) -> Array:
        left = signal * (1 - gamma[:, :1]) - gamma[:, 1:2] * ones - scaled * gamma[:, 2:]
        delta, middle = jnp.diff(left, axis=1), (left[:, 1:] + left[:, :-1]) / 2
        weights, precision = _flatness(delta, paired)

        def against_patterns(gain: Array, offset: Array, own: Array) -> Array:
            sums = [(x * precision).sum(axis=2, keepdims=True) + 0 * factor for x in (gain, offset)]
            terms = weights * jnp.concatenate([*sums, own * precision], axis=2)
            return terms.reshape(PARTS, -1, *terms.shape[1:]).sum(axis=1)

        products = against_patterns(middle * delta, ones * delta, factor * delta)
        squares = against_patterns(middle**2, ones[None, None] ** 2, factor**2) + 1e-30
        # A line of the scene has a spectrum of its own, which a shared pattern leaves unexplained.
        # Chance leaves up to two for each image.
        explained = products.sum(axis=0) ** 2 / squares.sum(axis=0)
        rest = jnp.maximum(explained[:, 2:].sum(axis=1, keepdims=True) - explained - 2 * count, 0)
        doubt = shared * rest / (count * squares.sum(axis=0))
        steps = products / squares + jnp.diff(gamma, axis=0)
        found = integrate(steps, squares, doubt, ~shared * hint.variance)
        # The three kinds of pattern overlap, so they take turns.
        return jnp.where(jnp.minimum(jnp.arange(count + 2), 2) == index % 3, found, gamma)

    start = varying_like(jnp.zeros((signal.shape[1], count + 2), signal.dtype), signal)
    return lax.fori_loop(0, 3 * _PASSES, refine, start)


def _flatness(delta: Array, paired: Array) -> tuple[Array, Array]:
    """Each step's weight under Student's law, and each image's precision at a weight of 1."""
    squares = delta**2

    def reweight(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        variance = einsum("hwo,hwk->k", state[0], squares) / (state[0].sum() + 1e-9) + 1e-3
        # The strong images say most about where the scene is flat.
        size = matmul(squares, lax.rsqrt(variance))[..., None] / jnp.sqrt(variance).sum()
        return paired / (_FLATTEST + window_sum(size, (0.25, 0.5, 0.25), (0,))), 1 / variance

    return lax.fori_loop(0, 2, reweight, (paired, squares[0, 0]))
