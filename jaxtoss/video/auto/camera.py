"""Whether the camera moves: is the background found in its place, or somewhere else?

Foreground does not look like the background, so however much of it there is, it casts no vote.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtoss.video.auto import grid

FRAMES = 32
TILE = 32
JITTER = 2.5
"""A shift of up to this many cells, 3% of the width of a large frame, counts as in place."""
MOVED = 0.1
"""The share of sightings out of place above which the camera is said to move."""


def camera_motion(
    clip: grid.Thumbnails, picture: Float[Array, "channels rows columns"]
) -> Float[Array, ""]:
    """The share of sightings that are out of place, by phase correlation of tiles."""
    frames = jnp.concatenate([picture[None], clip[grid.spaced(len(clip), FRAMES)]])
    down, across = (_tile_cells(size) for size in clip.shape[2:])
    tiles = grid.channel_mean(frames)[:, down[:, None, :, None], across[None, :, None, :]]
    height, width = tiles.shape[-2:]
    window = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1]).astype(clip.dtype)
    spectra = jnp.fft.rfft2((tiles - tiles.mean((-2, -1), keepdims=True)) * window)
    # The floor keeps the noise of a blank tile from being whitened into a texture.
    phases = spectra / (jnp.abs(spectra) + 0.02).astype(spectra.dtype)
    match = jnp.fft.irfft2(phases[1:] * phases[0].conj(), (height, width))

    shift = np.hypot(*np.ix_(*(np.fft.fftfreq(size, 1 / size) for size in (height, width))))
    here = jnp.where(shift <= JITTER, match, 0).max((-2, -1))
    away = jnp.where(shift > JITTER, match, 0).max((-2, -1))
    chance = 6 * jnp.sqrt((match**2).mean((-2, -1))) + 0.03
    in_place = (here > chance).sum(dtype=clip.dtype)
    displaced = (away > jnp.maximum(chance, 2 * here)).sum(dtype=clip.dtype)
    # A few spare votes keep a stray match in a blank scene from deciding.
    return displaced / (displaced + in_place + 4)


def _tile_cells(size: int) -> np.ndarray:
    side = min(size, TILE)
    return grid.spaced(size - side + 1, 3)[:, None] + np.arange(side)
