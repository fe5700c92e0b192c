"""The prior of the orthogonal residual: it is nothing, but for rare features that noise is not.

With z the residual in noise levels, capped so that a few impulses pass no test:

    patch    Σ z² over 3 × 3 pixels of a band        > 45
    block    the same over three bands               > 78
    spot     |z under a 1-2-1 blur along all axes|   > 5 standard deviations
    line     Σ z² over 15 bands of a pixel           > 66

Noise passes each about once in a million. Within such a window, z² / (z² + 1) of z is kept.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.sweeps import near

REACH = 2
"""In pixels: a window of three finds a feature, and then spreads the finding."""

_PATCH, _BLOCK, _SPOT, _LINE = 45, 78, 5, 66
# The caps on z². Four entries make a patch, and three do not. A line takes seven, since a cosmic
# ray may hit five.
_CAP, _LINE_CAP = 12, 9
# Impulses raise the plausible sum by this much for each entry and unit of density.
_RAISE = 11
# z is rounded to so many steps a noise level.
_STEPS = 16


@jax.jit
def keep_rare(residual: Array, impulse_density: Array) -> Array:
    """The part of `residual` (height, width, bands), in noise levels, that noise cannot explain.

    Windows of 3 × 3 pixels in one band or in three, and of 15 bands in one pixel, are kept if
    noise would fill them so about once in a million. No entry counts for more than the surprise
    of an impulse, −2 log(density / 2), so lone wild values do not pass.

    >>> import numpy as np
    >>> line = np.zeros((9, 9, 1))
    >>> line[3:6, 3:6], line[0, 8] = -15, 40
    >>> np.asarray(keep_rare(line, np.zeros(1)))[[4, 0], [4, 8], 0].round().tolist()
    [-15.0, 0.0]
    """
    residual = jnp.asarray(residual)
    density = jnp.broadcast_to(impulse_density, residual.shape[2:]).astype(residual.dtype)
    return rare_features(residual, density[None, None])


def rare_features(z: Tensor, density: Tensor, widening: Tensor = 1.0) -> Tensor:
    """`keep_rare`, in the library of z. `density` is (1, 1, bands).

    Correlated noise counts as `widening` times larger, and in a blur as its square.
    """
    xp, three = namespace(z), (1, 1, 1)
    reach = (_STEPS * xp.sqrt(xp.minimum(-2 * xp.log(density / 2), _CAP))).astype(np.int16)
    # Sums of short whole numbers cost a fraction of those of floats.
    capped = xp.rint(xp.clip(z * (_STEPS / widening), -99, 99)).astype(np.int16)
    capped = xp.minimum(xp.maximum(capped, -reach), reach)
    energy = ((capped * capped + _STEPS**2 // 2) // _STEPS**2).astype(np.uint8)
    patch = window_sum(energy, three)
    block = window_sum(xp.clip(patch, np.uint8(0), np.uint8(255 // 3)), three, (2,))
    patch = patch > (_PATCH + 9 * _RAISE * density).astype(np.uint8)
    block = block > xp.minimum(_BLOCK + 27 * _RAISE * density, 255).astype(np.uint8)
    line = _fifteen(xp.clip(energy, np.uint8(0), np.uint8(_LINE_CAP)))
    line = line > (_LINE + 15 * _RAISE * density).astype(np.uint8)
    blurred = window_sum(capped, (1, 2, 1), (0, 1, 2))
    bar = _STEPS * _SPOT * widening * xp.sqrt(6**3 * (1 + _RAISE * density))
    spot = block | (abs(blurred) > bar.astype(np.int16))

    def kept(z: Tensor, *found: Tensor) -> Tensor:
        patch, spot, line = (x.astype(np.uint8) for x in found)
        inside = window_sum(patch + window_sum(spot, three, (2,)), three) + _fifteen(line) > 0
        return inside.astype(z.dtype) * (z - z / (z * z + 1))

    return near(patch | spot | line, REACH, kept, z, patch, spot, line)


def _fifteen(x: Tensor) -> Tensor:
    """Sums over 15 bands, as five sums of three."""
    return window_sum(window_sum(x, (1, 1, 1), (2,)), (1, 0, 0) * 4 + (1,), (2,))
