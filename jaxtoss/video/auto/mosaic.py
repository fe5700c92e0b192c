"""A first background: for each block, the moment at which it shows the scene behind.

The choice is a Markov random field. A candidate pays for moving, for owning an outline that the
other candidates lack, a little for being rare, and for the seams with its neighbours. Seams make
an object stay or go as a whole, so a sway or an outline at its rim decides for its inside too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtoss.video.auto import grid

CANDIDATES = 32
LAGS = (1, 3, 9)
CONTRAST = 0.045
"""The difference, between square roots of shares of white, at which two cells start to differ."""
OUTLINE, RARITY, SEAM = 14.0, 0.2, 2.0
"""The price of each cue; that of motion is 1."""
SWEEPS = 30
CALM = 0.1
"""Motion, on its scale from 0 to 1, that noise alone may cause."""


def mosaic(
    clip: grid.Thumbnails,
) -> tuple[Float[Array, "channels rows columns"], Float[Array, "frames rows columns"]]:
    """The background of a clip whose exposure is even and whose white is 1, and its stillness.

    Stillness is near 1 where a cell moves no more than the chosen background does there.
    """
    channels, rows, columns = clip.shape[1:]
    # The square root evens out photon noise, and lets dark things be seen to move.
    offset = 0.02
    clip = jnp.sqrt(jnp.maximum(clip, 0) + offset)
    motion = _motion(clip)
    moments, least_motion = _stillest(motion)
    down, across = grid.patch_indices(rows, columns)
    patches = clip[
        moments[:, None, None], np.arange(channels).reshape(-1, 1, 1, 1, 1, 1), down, across
    ]
    choice = _cheapest_labels(
        least_motion + _appearance_cost(patches),
        _seam_cost(patches[:, :, -2:, :, :-1], patches[:, :, :2, :, 1:]),
        _seam_cost(patches[:, :, :, -2:, :, :-1], patches[:, :, :, :2, :, 1:]),
    )
    moment = jnp.take_along_axis(moments, choice[None], 0)
    calm = jnp.take_along_axis(motion, moment, 0) + CALM
    stillness = grid.enlarge(1 / (1 + (motion / (2 * calm)) ** 2), (rows, columns))
    moment = moment.repeat(grid.BLOCK, 1).repeat(grid.BLOCK, 2)
    return jnp.take_along_axis(clip, moment[None], 0)[0] ** 2 - offset, stillness


def _motion(clip: grid.Thumbnails) -> Float[Array, "frames block_rows block_columns"]:
    """How much each block changes, from 0 to 1, averaged over the lags that the clip allows."""
    count = len(clip)
    lags = np.array([lag for lag in LAGS if lag == 1 or 8 * lag < count])[:, None]
    now = np.arange(count)

    def change(later: Array) -> Array:
        distance = grid.channel_mean(jnp.abs(clip[later] - clip))
        return grid.patch_means(_saturate(distance, CONTRAST / 2))

    changes = lax.map(change, jnp.asarray(np.minimum(now + lags, count - 1)))
    which = np.arange(len(lags))[:, None]
    after = changes[which, np.where(now + lags < count, now, now - lags)]
    before = changes[which, np.where(now >= lags, now - lags, now)]
    # Background that has just been uncovered is still on one side only.
    return (jnp.minimum(before, after) / 2 + (before + after) / 4).mean(0)


def _stillest(motion: Array) -> tuple[Int[Array, "candidates block_rows block_columns"], Array]:
    """Each block's stillest frame in each stretch of the clip, and its motion."""
    edges = np.linspace(0, len(motion), min(len(motion), CANDIDATES) + 1).astype(np.int32)
    stretches = np.minimum(edges[:-1, None] + np.arange(np.diff(edges).max()), edges[1:, None] - 1)
    motion = motion[stretches]
    return edges[:-1, None, None] + motion.argmin(1), motion.min(1)


def _appearance_cost(patches: Array) -> Float[Array, "candidates block_rows block_columns"]:
    """Outline and rarity, from patches of (channels, candidates, PATCH, PATCH, blocks...).

    Where two candidates agree on two cells in a row and differ on the next, something ends there.
    The one with the stronger edge at that place holds it, and is in front.
    """

    def edge_strength(patches: Array) -> Array:
        steps = jnp.abs(patches[:, :, 2:] - patches[:, :, :-2])
        return _saturate(grid.channel_mean(steps, 0), CONTRAST)

    edges = edge_strength(patches), edge_strength(patches.swapaxes(2, 3))

    def outline(same: Array, differ: Array, excess: Array) -> Array:
        both = same[:, :-1] * same[:, 1:]
        ends = both[:, :-2] * differ[:, 3:] * excess[:, 1:]
        starts = both[:, 2:] * differ[:, :-3] * excess[:, :-1]
        return (ends + starts).mean((0, 1, 2))

    def cost(index: Array) -> Array:
        distance = grid.channel_mean(jnp.abs(patches - patches[:, index, None]), 0) / CONTRAST
        same, differ = jnp.exp(-4 * distance**2), _saturate(distance**2, 1)
        down, across = (edge[index] - edge for edge in edges)
        outlines = outline(same, differ, down)
        outlines += outline(same.swapaxes(1, 2), differ.swapaxes(1, 2), across)
        return OUTLINE * outlines + RARITY * differ.mean((0, 1, 2))

    return lax.map(cost, jnp.arange(patches.shape[1]))


def _seam_cost(first: Array, second: Array) -> Float[Array, "first second rows columns"]:
    """How much each pair of candidates differs on the cells that their patches share."""
    distance = grid.channel_mean(jnp.abs(first[:, :, None] - second[:, None]), 0)
    return SEAM * _saturate(distance, CONTRAST).mean((2, 3))


def _cheapest_labels(own: Array, down: Array, across: Array) -> Int[Array, "rows columns"]:
    """Minimise own costs plus those between neighbours, by min-sum belief propagation.

    Beliefs are discounted, as in tree-reweighted message passing, since a grid is full of loops
    that would count the same evidence again.
    """

    def send(belief: Array, pair: Array, padding: tuple) -> Array:
        message = (belief[:, None] + pair).min(0)
        return jnp.pad(message - message.min(0), ((0, 0), *padding))

    up, back = down.swapaxes(0, 1), across.swapaxes(0, 1)

    def sweep(_: int, messages: Array) -> Array:
        above, below, left, right = 0.75 * (own + messages.sum(0)) - messages
        fresh = [
            send(below[:, :-1], down, ((1, 0), (0, 0))),
            send(above[:, 1:], up, ((0, 1), (0, 0))),
            send(right[:, :, :-1], across, ((0, 0), (1, 0))),
            send(left[:, :, 1:], back, ((0, 0), (0, 1))),
        ]
        return 0.3 * messages + 0.7 * jnp.stack(fresh)

    messages = lax.fori_loop(0, SWEEPS, sweep, jnp.zeros((4, *own.shape), own.dtype))
    return (own + messages.sum(0)).argmin(0)


def _saturate(size: Array, half: float) -> Array:
    return size / (size + half)
