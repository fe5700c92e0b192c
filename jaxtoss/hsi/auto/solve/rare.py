"""The prior of the orthogonal residual: it is nothing, but for rare features that noise is not."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.platforms import by_slabs
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.solve.weighting import local_mean

_THREE, _FIFTEEN = (1.0,) * 3, (1.0,) * 15
# Sums of 9 and of 27 squared standard normals pass these about once in a million.
_IMPLAUSIBLE_9, _IMPLAUSIBLE_27 = 45.0, 78.0
# The most that one entry counts for: four make a feature in an image, and three do not.
_CAP = 12.0
# Along a spectrum it takes seven entries at this lower cap, since a cosmic ray may hit five.
_SPECTRAL_CAP, _IMPLAUSIBLE_15 = 9.0, 66.0
# The peak of a faint feature, in noise levels.
_STRONGEST_ALONE = 8.0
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
    # Windows of three rows find a feature, and then spread the finding.
    return by_slabs(lambda slab: _rare(slab, impulse_density), residual, reach=2)


def _rare(residual: Array, impulse_density: Array) -> Array:
    def excess(sums: Array, entries: int, implausible: float) -> Array:
        return jnp.clip(sums / (implausible + _RAISE * entries * impulse_density) - 1, 0, 0.25)

    energy = residual**2
    surprise = jnp.minimum(energy, jnp.minimum(-2 * jnp.log(impulse_density / 2), _CAP))
    squares = window_sum(surprise, _THREE)
    blocks = excess(window_sum(squares, _THREE, (2,)), 27, _IMPLAUSIBLE_27)
    spatial = excess(squares, 9, _IMPLAUSIBLE_9) + window_sum(blocks, _THREE, (2,))
    along = window_sum(jnp.minimum(surprise, _SPECTRAL_CAP), _FIFTEEN, (2,))
    spectral = excess(along, 15, _IMPLAUSIBLE_15)
    found = window_sum(spatial, _THREE) + window_sum(spectral, _FIFTEEN, (2,))
    # Two cosmic rays side by side pass those tests. A strong feature has more strong entries.
    strong = (energy > _CAP).astype(residual.dtype)
    company = (window_sum(strong, _THREE) >= 4) | (window_sum(strong, _FIFTEEN, (2,)) >= 7)
    residual = jnp.where(company, residual, jnp.clip(residual, -_STRONGEST_ALONE, _STRONGEST_ALONE))
    return residual * jnp.minimum(4 * found, 1) * energy / (energy + 1)


def object_contrast(images: Array, coverage: Coverage) -> Array:
    """(height, width, 1): the distance of each unusual pixel from its surroundings, and else zero.

    A pixel is unusual if a Gaussian scene would not reach its Mahalanobis distance.
    """
    variance = coverage.mean(images**2)
    distance = matmul(images**2, 1 / (variance + 1e-9))[..., None]
    # χ² of r degrees of freedom passes this about once in 10,000, for any r up to 12.
    unusual = distance > 2 * (variance > 0).sum() + 14
    detail = images - local_mean(images, coverage.live, (1.0,) * 5)
    return unusual * jnp.sqrt((detail**2).sum(axis=2, keepdims=True))
