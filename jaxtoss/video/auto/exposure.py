"""Each frame's exposure, before any background is known.

Two patches with the same texture show the same thing, whatever their brightness. The ratio of
their means is then a vote on the ratio of the two exposures; foreground casts almost none.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtoss.arrays import einsum
from jaxtoss.video.auto import grid

ANCHORS = 12
NOISE = 0.005
"""Texture fainter than this share of white is taken for noise."""
VOTE_WIDTH = 0.03
"""A vote this far from the consensus, in log exposure, counts half."""


class Levels(eqx.Module):
    """Black, and the distance from it to white, in the video's units."""

    black: Float[Array, ""]
    span: Float[Array, ""]

    def shares(self, values: Array) -> Array:
        """`values` as shares of white, the unit of every threshold."""
        return (values - self.black) * (1 / self.span)


def measure_levels(clip: grid.Thumbnails) -> Levels:
    """Black is 0, unless the values are negative or ride on a large offset, as kelvins do."""
    sample = clip[grid.spaced(len(clip), 8)]
    low, high = sample.min(), sample.max()
    # Highlights do not set white, but a scene that is black apart from them needs some scale.
    white = jnp.maximum(jnp.quantile(sample[:, :, ::4, ::4], 0.99), low + (high - low) / 4)
    black = jnp.where(low < 0, low, jnp.maximum(low - 4 * (white - low), 0))
    span = jnp.maximum(white - black, 1e-4 * jnp.abs(white))
    return Levels(black, jnp.where(span > 0, span, 1))


def exposures(clip: grid.Thumbnails) -> Float[Array, " frames"]:
    """Gains with a geometric mean of 1.

    Every frame is compared with a few anchor frames and not with the one before it, so errors do
    not add up and a stretch in which the scene is hidden does no harm.
    """
    anchors = grid.spaced(len(clip), ANCHORS)
    trust, votes = _votes(clip, clip[anchors])

    def refit(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        links, pulls = carry[1].sum(-1), (carry[1] * votes).sum(-1)
        among = links[anchors]
        laplacian = jnp.diag(among.sum(1) + 1e-4 * among.mean()) - among
        level = jnp.linalg.solve(laplacian, pulls[anchors].sum(1))
        level = (pulls + links * level).sum(1) / links.sum(1)
        return level, _discount(trust, votes - (level[:, None] - level[anchors])[..., None])

    level, _ = lax.fori_loop(0, 5, refit, (jnp.zeros(len(clip), clip.dtype), trust))
    return jnp.exp(level - level.mean())


def exposures_against(
    clip: grid.Thumbnails, picture: Float[Array, "channels rows columns"]
) -> Float[Array, " frames"]:
    """The gain of each frame over a known background."""
    trust, votes = (part[:, 0] for part in _votes(clip, picture[None]))

    def mean(weights: Array) -> Array:
        return (weights * votes).sum(1) / weights.sum(1)

    def refit(_: int, level: Array) -> Array:
        return mean(_discount(trust, votes - level[:, None]))

    return jnp.exp(lax.fori_loop(0, 4, refit, mean(trust)))


def _votes(clip: Array, anchors: Array) -> tuple[Array, Array]:
    """For each frame, anchor and block: how alike the textures are, and the log ratio."""
    (texture, level), (anchor_texture, anchor_level) = _describe(clip), _describe(anchors)
    correlation = einsum("tpb,apb->tab", texture, anchor_texture)
    # The small floor leaves a scene with no texture to a plain majority of its blocks.
    return jnp.maximum(correlation, 0) ** 16 + 1e-5, level[:, None] - anchor_level


def _describe(clip: Array) -> tuple[Array, Array]:
    down, across = grid.patch_indices(*clip.shape[2:])
    patches = grid.channel_mean(clip)[:, down, across].reshape(len(clip), grid.PATCH**2, -1)
    mean = patches.mean(1, keepdims=True)
    energy = ((patches - mean) ** 2 + NOISE**2).sum(1, keepdims=True)
    return (patches - mean) * lax.rsqrt(energy), jnp.log(jnp.maximum(mean[:, 0], 0) + NOISE)


def _discount(trust: Array, error: Array) -> Array:
    return trust / (1 + (error / VOTE_WIDTH) ** 2)
