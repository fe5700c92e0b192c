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
from jax import Array, lax

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.estimation.steps import PARTS, Evidence, integrate, weigh_steps

# Stripes that bands share are in the leading directions, though often after the scene's own.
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


class Units(NamedTuple):
    """The input's, by band, in those of the centred cube."""

    zero: Array
    step: Array
    """Up to a factor."""


class Columns(NamedTuple):
    """The coefficient images, and then their transposes, in one shape: one program serves both."""

    signal: Array
    live: Array
    scaled: Array
    """The factor on the images' own patterns."""
    ones: Array
    hint: Hints


def can_tell(shape: tuple[int, ...]) -> bool:
    """Whether a cube is large enough to show shared stripes."""
    return min(shape[:2]) >= PARTS * _SHORTEST_PART


def as_columns(
    cube: Array, live: Array, layout: Layout, model: Spectrum, units: Units, hints: Hints
) -> Columns:
    """What the stripes of a centred cube are fitted to."""
    forward, brightness = _images(cube, model, units)
    stack = jnp.concatenate([matmul(cube - units.zero, forward), brightness, live], axis=2)
    length, lines = sorted(stack.shape[:2])
    length -= length % PARTS

    def fitted(x: Array, filled: Array) -> Array:
        rows = jnp.arange(length) * filled // length
        # Where the data ends early, a row that comes twice counts once.
        first = jnp.diff(rows, prepend=-1)[:, None, None] > 0
        return jnp.pad(x[rows] * first, [(0, 0), (0, lines - x.shape[1]), (0, 0)])

    both = jnp.stack(
        [fitted(stack, layout.extent[0]), fitted(stack.swapaxes(0, 1), layout.extent[1])]
    )
    scaled = 1 + hints.proportional[:, None, None, None] * (both[..., -2:-1] - 1)
    ones = matmul(_unit(forward, units), forward)
    return Columns(both[..., :-2], both[..., -1:], scaled, jnp.stack([ones, ones]), hints)


def _unit(forward: Array, units: Units) -> Array:
    return units.step / (jnp.abs(matmul(units.step, forward)).max() + 1e-30)


def _images(cube: Array, model: Spectrum, units: Units) -> tuple[Array, Array]:
    """The map to the coefficient images, and each pixel's brightness over the mean."""
    forward = matmul(model.whitening.forward, model.vectors[:, :_IMAGES])
    mean = matmul(-units.zero, forward)
    along = matmul(forward, mean / ((mean**2).sum() + 1e-30))
    return forward, matmul(cube - units.zero, along[:, None])


def suspect(columns: Columns) -> Array:
    """Whether any pattern is there. If the first pass finds none, neither does a later one."""

    def any_present(axis: Columns) -> Array:
        return axis.hint.wanted & _evidence(axis, _none(axis)).present.any()

    return each(any_present, columns).any()


def shared_stripes(
    cube: Array, columns: Columns, layout: Layout, model: Spectrum, units: Units
) -> tuple[Array, Array]:
    """The stripes of a centred cube, and the root mean square of each axis's shared gain."""
    (height, width), proportional = cube.shape[:2], columns.hint.proportional
    forward, brightness = _images(cube, model, units)
    gamma = each(_fit_columns, columns)
    down, across = gamma[0, None, :width], gamma[1, :height, None]
    both = down + across
    scaling = down * proportional[0] + across * proportional[1]
    own = (both + (brightness - 1) * scaling)[..., 2:]
    backward = matmul(model.vectors[:, :_IMAGES].T, model.whitening.backward)
    stripes = both[..., :1] * (cube - units.zero) + both[..., 1:2] * _unit(forward, units)
    gains = jnp.sqrt((gamma[..., 0] ** 2).sum(axis=1) / layout.sides(cube)[::-1])
    return stripes + matmul(own, backward), gains


def _none(axis: Columns) -> Array:
    """γ = 0, as (columns, 2 + images): the shared gain, the shared offset, and each image's own."""
    _, lines, count = axis.signal.shape
    return varying_like(jnp.zeros((lines, count + 2), axis.signal.dtype), axis.signal)


def _fit_columns(axis: Columns) -> Array:
    def refine(index: Array, gamma: Array) -> Array:
        # The three kinds of pattern overlap, so they take turns.
        due = jnp.minimum(jnp.arange(gamma.shape[1]), 2) == index % 3
        return jnp.where(due, integrate(_evidence(axis, gamma)), gamma)

    return axis.hint.wanted * lax.fori_loop(0, 3 * _PASSES, refine, _none(axis))


def _evidence(axis: Columns, gamma: Array) -> Evidence:
    """The steps of γ, measured on what the last `gamma` leaves."""
    signal, live, scaled, ones, hint = axis
    count, paired = signal.shape[2], live[:, 1:] * live[:, :-1]
    factor, shared = (scaled[:, 1:] + scaled[:, :-1]) / 2, jnp.arange(count + 2) < 2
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
    return weigh_steps(steps, squares, doubt, ~shared * hint.variance)


def _flatness(delta: Array, paired: Array) -> tuple[Array, Array]:
    """Each step's weight under Student's law, and each image's precision at a weight of 1."""
    squares = delta**2

    def reweight(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        variance = einsum("hwo,hwk->k", state[0], squares) / (state[0].sum() + 1e-9) + 1e-3
        # The strong images say most about where the scene is flat.
        size = matmul(squares, lax.rsqrt(variance))[..., None] / jnp.sqrt(variance).sum()
        return paired / (_FLATTEST + window_sum(size, (0.25, 0.5, 0.25), (0,))), 1 / variance

    return lax.fori_loop(0, 2, reweight, (paired, squares[0, 0]))
