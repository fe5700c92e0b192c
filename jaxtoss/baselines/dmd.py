"""DMD (Grosek, Kutz 2014): the dynamic mode of least |log λ|, at the first frame.

This is exact DMD, on each channel apart. It needs a general eigendecomposition.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss import admm, singular
from jaxtoss._numerics.arrays import as_float, matmul
from jaxtoss._numerics.platforms import each
from jaxtoss.baselines import solvers


class Weights(admm.NonNegative):
    """The rank of the fitted dynamics; 0 keeps all that the frames have."""

    rank: admm.Scalar = 0.0


def compress(columns: Array) -> Array:
    """R of the QR factors: the same inner products between columns, in few rows."""
    return jnp.linalg.qr(columns, mode="r")


def still_mixture(before: Array, after: Array, rank: Array, *, paired: bool = False) -> Array:
    """The c for which `after` @ c is the slowest mode's share of the first snapshot.

    Snapshots are columns. With `paired`, singular values and eigenvalues come in twos, which
    stay together, and `rank` counts the pairs.
    """
    u, sigma, vh = jnp.linalg.svd(before, full_matrices=False)
    group = np.arange(len(sigma)) // (2 if paired else 1)
    noise_level = max(1e-10, 30 * float(jnp.finfo(sigma.dtype).eps)) * sigma[0]
    leader = sigma[2 * group] if paired else sigma
    kept = (leader > noise_level) & ((rank == 0) | ((group + 1).astype(rank.dtype) <= rank))
    gains = jnp.where(kept, 1 / jnp.where(kept, sigma, 1), 0)
    whiten = singular.hermitian(vh) * gains[None].astype(vh.dtype)
    advanced = matmul(after, whiten)
    rates, vectors = jnp.linalg.eig(
        matmul(singular.hermitian(jnp.where(kept[None], u, 0)), advanced)
    )

    # Fitting all modes to the first snapshot is a fit of `advanced`, then a change of basis.
    fit = jnp.linalg.lstsq(advanced, before[:, 0])[0].astype(vectors.dtype)
    amplitudes = jnp.linalg.lstsq(vectors, fit)[0]
    slowest, index = jnp.argmin(jnp.abs(jnp.log(rates))), jnp.arange(len(rates))
    distance = jnp.where(index == slowest, jnp.inf, jnp.abs(rates - jnp.conj(rates[slowest])))
    partner = (index == jnp.argmin(distance)) & (paired | (rates[slowest].imag != 0))
    still = matmul(vectors, jnp.where((index == slowest) | partner, amplitudes, 0))
    return matmul(whiten.astype(still.dtype), still)


def _estimate(video: Array, weights: Weights) -> Array:
    def channel(index: Array) -> Array:
        frames = as_float(video[..., index]).reshape(len(video), -1)
        small = compress(frames.T)
        return matmul(still_mixture(small[:, :-1], small[:, 1:], weights.rank).real, frames[1:])

    return each(channel, jnp.arange(video.shape[3])).T.reshape(video.shape[1:])


solve = solvers.in_one_step(_estimate, Weights, fewest_frames=2)
"""The background of a (frames, height, width[, channels]) video, in its own units."""
