"""The prior of the orthogonal residual: it is nothing, but for rare features that noise is not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.sweeps import near

REACH = 2
"""In pixels: a window of three finds a feature, and then spreads the finding."""

_THREE = (1, 1, 1)
# Sums of so many squared standard normals pass these about once in a million.
_IMPLAUSIBLE = {9: 45.0, 27: 78.0, 15: 66.0}
# The most that one entry counts for: four make a feature in an image, and three do not. Along a
# spectrum it takes seven entries at a lower cap, since a cosmic ray may hit five.
_CAP, _SPECTRAL_CAP = 12.0, 9.0
# With this scale, 27 capped entries fit a byte.
_PER_BYTE = 0.75
# Impulses raise the plausible sum by this much for each entry and unit of density.
_RAISE = 11.0


@jax.jit
def keep_rare(residual: Array, impulse_density: Array) -> Array:
    """The part of `residual` (height, width, bands), in noise levels, that noise cannot explain.

    Windows of 3 × 3 pixels in one band or in three, and of 15 bands in one pixel, are kept if
    their energy is implausible. No entry counts for more than the surprise of an impulse,
    −2 log(density / 2), so lone wild values do not pass.

    >>> import numpy as np
    >>> line = np.zeros((9, 9, 1))
    >>> line[3:6, 3:6], line[0, 8] = -15, 40
    >>> np.asarray(keep_rare(line, np.zeros(1)))[[4, 0], [4, 8], 0].round().tolist()
    [-15.0, 0.0]
    """
    return rare_features(jnp.asarray(residual), jnp.asarray(impulse_density))


def _fifteen(x: Tensor) -> Tensor:
    """Sums over 15 bands, as five sums of three."""
    return window_sum(window_sum(x, _THREE, (2,)), (1, 0, 0) * 4 + (1,), (2,))


def rare_features(residual: Tensor, impulse_density: Tensor) -> Tensor:
    """`keep_rare`, in the library of the `residual`."""
    xp = namespace(residual)
    density = xp.broadcast_to(impulse_density, residual.shape[2:]).astype(residual.dtype)[
        None, None
    ]
    cap = xp.minimum(-2 * xp.log(density / 2), _CAP)
    bars = [
        implausible + _RAISE * entries * density for entries, implausible in _IMPLAUSIBLE.items()
    ]

    def kept(residual: Tensor) -> Tensor:
        energy = residual**2
        sums = _window_sums(xp.minimum(energy, cap), _SPECTRAL_CAP)
        squares, blocks, along = (
            xp.clip(x / bar - 1, 0, 0.25) for x, bar in zip(sums, bars, strict=True)
        )
        found = window_sum(squares + window_sum(blocks, _THREE, (2,)), _THREE) + _fifteen(along)
        return residual * xp.clip(4 * found, 0, 1) * energy / (energy + 1)

    if xp is not np:
        return kept(residual)
    # The same sums in bytes, at a quarter of the cost, show the few columns that may pass.
    coarse = (np.clip(residual * residual, 0, cap.max()) * _PER_BYTE + 0.5).astype(np.uint8)
    sums = _window_sums(coarse, np.uint8(_SPECTRAL_CAP * _PER_BYTE + 0.5))
    passed = [
        x.max(axis=0, keepdims=True) > bar * _PER_BYTE - 1
        for x, bar in zip(sums, bars, strict=True)
    ]
    return near(np.any(passed, axis=(0, 3)), REACH, kept, residual)


def _window_sums(surprise: Tensor, spectral_cap: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Over 9, 27 and 15 entries."""
    squares, lower = (
        window_sum(surprise, _THREE),
        namespace(surprise).clip(surprise, 0 * spectral_cap, spectral_cap),
    )
    return squares, window_sum(squares, _THREE, (2,)), _fifteen(lower)
