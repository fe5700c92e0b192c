"""LaBGen-P (Laugraud, Piérard, Van Droogenbroeck 2016): the median of the stillest frames.

A reconstruction. Motion is the absolute grey difference from the frame before, summed over a square
window. Each pixel keeps the S frames with the least motion.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss import admm
from jaxtoss._numerics.arrays import float_type, matmul
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.selection import median, order_statistic
from jaxtoss.baselines import solvers

_LUMA = (0.299, 0.587, 0.114)


class Weights(admm.NonNegative):
    """S = frames. The window's side is min(H, W) / divisions, made odd."""

    frames: admm.Scalar = 19.0
    divisions: admm.Scalar = 3.0


def _estimate(video: Array, weights: Weights) -> Array:
    motion = _motion(video, weights.divisions)
    keep = jnp.clip(jnp.floor(weights.frames), 1, len(motion)).astype(jnp.int32)
    return median(video[1:], axis=0, where=_least(motion, keep)[..., None])


def _motion(video: Array, divisions: Array) -> Array:
    """(frames − 1, height, width): how much changes in the window round each pixel."""
    _, height, width, channels = video.shape
    dtype = float_type(video)
    reach = jnp.floor(min(height, width) / divisions / 2)
    rows, columns = (
        (jnp.abs(at[:, None] - at[None]) <= reach).astype(dtype)
        for at in (jnp.arange(size, dtype=dtype) for size in (height, width))
    )
    luma = _LUMA if channels == len(_LUMA) else (1 / channels,) * channels

    def after(index: Array) -> Array:
        change = video[index + 1].astype(dtype) - video[index].astype(dtype)
        grey = jnp.abs(sum(share * change[..., k] for k, share in enumerate(luma)))
        return matmul(matmul(rows, grey), columns)

    return each(after, jnp.arange(len(video) - 1))


def _least(motion: Array, keep: Array) -> Array:
    """True at the `keep` smallest entries along time. The earliest wins a tie."""
    limit = order_statistic(motion, keep - 1)

    def at_once() -> Array:
        below, ties = motion < limit[None], motion == limit[None]
        room = keep - below.sum(axis=0, dtype=jnp.int32, keepdims=True)
        return below | (ties & (jnp.cumsum(ties, axis=0, dtype=jnp.int32) <= room))

    def by_frames() -> Array:
        def spend(room: Array, frame: Array) -> tuple[Array, None]:
            return room - (frame < limit).astype(room.dtype), None

        def admit(room: Array, frame: Array) -> tuple[Array, Array]:
            tie = (frame == limit) & (room > 0)
            return room - tie.astype(room.dtype), (frame < limit) | tie

        room = lax.scan(spend, keep + jnp.zeros_like(limit, jnp.int32), motion)[0]
        return lax.scan(admit, room, motion)[1]

    return lax.platform_dependent(cpu=by_frames, default=at_once)


solve = solvers.in_one_step(_estimate, Weights, fewest_frames=2)
"""The background of a (frames, height, width[, channels]) video, in its own units."""
