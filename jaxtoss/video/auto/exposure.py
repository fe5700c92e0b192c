"""Each frame's exposure, before any background is known.

Two patches with the same texture show the same thing, whatever their brightness. The ratio of
their means is then a vote on the ratio of the two exposures; foreground casts almost none.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.elimination import solve_positive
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


def measure_levels(clip: grid.Thumbnails, source: np.dtype) -> Levels:
    """Black is 0, unless the values are negative or ride on a large offset, as kelvins do."""
    sample = clip[grid.spaced(len(clip), 8)]
    low, high = sample.min(), sample.max()
    # Highlights do not set white, but a scene that is black apart from them needs some scale.
    white = jnp.maximum(jnp.quantile(sample[:, :, ::4, ::4], 0.99), low + (high - low) / 4)
    black = jnp.where(low < 0, low, jnp.maximum(low - 2 * (white - low), 0))
    if source == np.uint8:
        black = jnp.zeros_like(black)
    span = jnp.maximum(white - black, 1e-4 * jnp.abs(white))
    return Levels(black, jnp.where(span > 0, span, 1))


def exposures(clip: grid.Thumbnails) -> Float[Array, "frames channels"]:
    """Gains with a mean of 1 over the frames.

    Every frame is compared with a few anchor frames and not with the one before it, so errors do
    not add up and a stretch in which the scene is hidden does no harm.
    """
    anchors = grid.spaced(len(clip), ANCHORS)
    trust, brightness = _compare(clip, anchors)

    def refit(index: Array, level: Array) -> Array:
        even = grid.channel_mean(brightness - level[..., None], 1)
        weights = _discount(trust, (even[:, None] - even[anchors]) * (index > 0))
        links = weights.sum(-1)
        pulls = (weights[:, :, None] * (brightness[:, None] - brightness[anchors])).sum((1, 3))
        among = links[anchors]
        laplacian = jnp.diag(1.0001 * among.sum(1)) - among
        level = solve_positive(laplacian, pulls[anchors])
        return (pulls + matmul(links, level)) / links.sum(1, keepdims=True)

    level = lax.fori_loop(0, 5, refit, jnp.zeros(clip.shape[:2], clip.dtype))
    return jnp.exp(level) / jnp.exp(level).mean(0)


def exposures_against(
    clip: grid.Thumbnails, picture: Float[Array, "channels rows columns"]
) -> Float[Array, " frames"]:
    """The gain of each frame over a known background."""
    trust, brightness = _compare(jnp.concatenate([picture[None], clip]), np.array([0]))
    votes = grid.channel_mean(brightness[1:] - brightness[0], 1)

    def refit(index: Array, level: Array) -> Array:
        weights = _discount(trust[1:, 0], (votes - level[:, None]) * (index > 0))
        return (weights * votes).sum(1) / weights.sum(1)

    return jnp.exp(lax.fori_loop(0, 5, refit, jnp.zeros(len(clip), clip.dtype)))


def _compare(
    clip: grid.Thumbnails, anchors: np.ndarray
) -> tuple[Float[Array, "frames anchors blocks"], Float[Array, "frames channels blocks"]]:
    """How alike each patch's texture is to the anchors', and its log brightness."""
    cells = grid.patch_cells(*clip.shape[2:]).reshape(grid.PATCH**2, -1)
    patches = grid.channel_mean(clip).reshape(len(clip), -1)[:, cells]
    texture = patches - patches.mean(1, keepdims=True)
    texture *= lax.rsqrt((texture**2 + NOISE**2).sum(1, keepdims=True))
    correlation = einsum("tpb,apb->tab", texture, texture[anchors])
    brightness = jnp.log(jnp.maximum(grid.patch_means(clip), 0) + NOISE)
    # The small floor leaves a scene with no texture to a plain majority of its blocks.
    return jnp.maximum(correlation, 0) ** 16 + 1e-5, brightness.reshape(*clip.shape[:2], -1)


def _discount(trust: Array, error: Array) -> Array:
    return trust / (1 + (error / VOTE_WIDTH) ** 2)
