"""Q-DMD (Han, Kou, Miao 2022): DMD with each pixel as the quaternion R·i + G·j + B·k.

A reconstruction from the abstract. It works on the complex form of the quaternion matrices.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import as_float, einsum
from jaxtoss.baselines import solvers
from jaxtoss.baselines.dmd import compress, still_mixture


class Weights(admm.NonNegative):
    """The quaternion rank of the fitted dynamics; 0 keeps all that the frames have."""

    rank: admm.Scalar = 0.0


def _complex_form(red: Array, green: Array, blue: Array) -> Array:
    """[[A, C], [−C̄, Ā]] for the quaternion matrix A + C·j."""
    a, c = lax.complex(jnp.zeros_like(red), red), lax.complex(green, blue)
    return jnp.block([[a, c], [-jnp.conj(c), jnp.conj(a)]])


def _estimate(video: Array, weights: Weights) -> Array:
    frames = len(video)
    planes = as_float(jnp.moveaxis(video, 3, 0)).reshape(3, frames, -1)
    # A real change of the pixel basis leaves the quaternion structure as it is.
    small = jnp.moveaxis(compress(planes.reshape(3 * frames, -1).T).reshape(-1, 3, frames), 1, 0)
    before, after = _complex_form(*small[..., :-1]), _complex_form(*small[..., 1:])
    mixture = still_mixture(before, after, weights.rank, paired=True).reshape(2, -1)

    # The complex form of the later frames times the mixture, without building it at full size.
    parts = einsum("mt,ctp->cmp", jnp.concatenate([mixture.real, mixture.imag]), planes[:, 1:])
    red, green, blue = lax.complex(parts[:, :2], parts[:, 2:])
    top = 1j * red[0] + green[1] + 1j * blue[1]
    bottom = -green[0] + 1j * blue[0] - 1j * red[1]
    return jnp.stack([top.imag, -bottom.real, bottom.imag], axis=-1).reshape(video.shape[1:])


def _check_colour(video: ArrayLike) -> None:
    if np.shape(video)[3:] != (3,):
        raise ValueError(f"Q-DMD needs colour, (frames, height, width, 3), got {np.shape(video)}")


solve = solvers.in_one_step(_estimate, Weights, _check_colour, fewest_frames=2)
"""The background of a (frames, height, width, 3) colour video, in its own units."""
