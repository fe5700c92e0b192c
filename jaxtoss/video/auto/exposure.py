"""Each frame's exposure gₜ, and how far each cell follows it, before any background is known.

Two patches with the same texture show the same thing, whatever their brightness. The ratio of
their means is then a vote on the ratio of the two exposures; foreground casts almost none. With
the votes' weights w, log g minimises Σ w · (log gₜ − log gₐ − vote)² over frames t and anchors a.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.stages import repeat

ANCHORS = 12
"""The frames that all others are compared with."""
NOISE = 0.005
"""Texture fainter than this share of white is taken for noise."""
VOTE_WIDTH = 0.03
"""A vote this far from the consensus, in log exposure, counts half."""
RESPONSES = (1.0, 0.0, 0.5, 1.25)
"""How far a cell may follow the exposure: wholly, not at all as the sky does, or in between."""


def exposures(clip: grid.Thumbnails, covered: grid.Coverage) -> Float[Array, "frames channels"]:
    """Gains with a mean of 1 over the scene's frames.

    Every frame is compared with a few anchor frames and not with the one before it, so errors do
    not add up and a stretch in which the scene is hidden does no harm.
    """
    members = covered.any((1, 2))
    anchors = grid.spaced_among(members, ANCHORS)
    trust, brightness = _compare(clip, covered, anchors)

    def refit(index: Array, level: Array) -> Array:
        even = grid.channel_mean(brightness - level[..., None], 1)
        weights = _discount(trust, (even[:, None] - even[anchors]) * (index > 0))
        links = weights.sum(-1)
        pulls = (weights[:, :, None] * (brightness[:, None] - brightness[anchors])).sum((1, 3))
        among = links[anchors]
        laplacian = jnp.diag(1.0001 * among.sum(1)) - among
        level = solve_positive(laplacian, pulls[anchors])
        return (pulls + matmul(links, level)) / links.sum(1, keepdims=True)

    gains = jnp.exp(repeat(5, refit, jnp.zeros(clip.shape[:2], clip.dtype), clip))
    return jnp.where(members[:, None], gains / gains.mean(0, where=members[:, None]), 1)


def exposures_against(
    clip: grid.Thumbnails, covered: grid.Coverage, picture: grid.Picture
) -> Float[Array, " frames"]:
    """The gain of each frame over a known background."""
    clip, covered = jnp.concatenate([picture[None], clip]), jnp.insert(covered, 0, True, 0)
    trust, brightness = _compare(clip, covered, jnp.array([0]))
    votes = grid.channel_mean(brightness[1:] - brightness[0], 1)

    def refit(index: Array, level: Array) -> Array:
        weights = _discount(trust[1:, 0], (votes - level[:, None]) * (index > 0))
        return (weights * votes).sum(1) / weights.sum(1)

    return jnp.exp(repeat(5, refit, jnp.zeros(len(votes), clip.dtype), clip))


def response(
    clip: grid.Thumbnails, covered: grid.Coverage, gains: Float[Array, " frames"]
) -> Float[Array, "rows columns"]:
    """β, such that a cell's light is 1 + β·(gₜ − 1): the one that keeps it the steadiest."""
    frames = grid.spaced_among(covered.any((1, 2)), 32)
    frames = frames[jnp.argsort(gains[frames])]
    choices = jnp.array(RESPONSES, clip.dtype)
    grey = jnp.maximum(grid.channel_mean(clip[frames]), 0) + NOISE
    even = jnp.log(grey / light(gains[frames, None, None], choices[:, None, None, None]))
    # Each frame is paired with one in quite another light.
    turn = len(frames) // 2
    both = covered[frames] & jnp.roll(covered[frames], turn, 0)
    unrest = grid.saturate((even - jnp.roll(even, turn, 1)) ** 2, (2 * VOTE_WIDTH) ** 2)
    costs = grid.blur((both * unrest).mean(1), 1)
    # Unless another is clearly steadier, a cell follows the exposure.
    return choices[costs.at[0].add(-0.1).argmin(0)]


def light(gains: Array, response: Array) -> Array:
    """1 + β·(g − 1), and never so little that dividing by it would blow up."""
    return jnp.maximum(1 + response * (gains - 1), 0.5 * gains)


def _compare(
    clip: grid.Thumbnails, covered: grid.Coverage, anchors: Array
) -> tuple[Float[Array, "frames anchors blocks"], Float[Array, "frames channels blocks"]]:
    """How alike each patch's texture is to the anchors', and its log brightness."""
    cells = grid.patch_cells(*clip.shape[2:]).reshape(grid.PATCH**2, -1)
    patches = grid.channel_mean(clip).reshape(len(clip), -1)[:, cells]
    texture = patches - patches.mean(1, keepdims=True)
    texture *= lax.rsqrt((texture**2 + NOISE**2).sum(1, keepdims=True))
    correlation = einsum("tpb,apb->tab", texture, texture[anchors])
    brightness = jnp.log(jnp.maximum(grid.patch_means(clip), 0) + NOISE)
    shown = grid.patch_means(covered.astype(clip.dtype)).reshape(len(clip), -1) > 0.99
    # The small floor leaves a scene with no texture to a plain majority of its blocks.
    trust = (jnp.maximum(correlation, 0) ** 16 + 1e-5) * (shown[:, None] & shown[anchors])
    return trust + np.float32(1e-12), brightness.reshape(*clip.shape[:2], -1)


def _discount(trust: Array, error: Array) -> Array:
    return trust / (1 + (error / VOTE_WIDTH) ** 2)
