"""The noise of a cube with few bands, from the finest detail of its quietest places.

Blocks of 8 × 8 pixels go through the cosine transform, whose coarse, middle and fine terms have
independent noise. The coarse terms say which blocks are quiet, and the fine terms give the level.
A scene's power falls with frequency and the noise's does not, so the middle terms say how much of
the fine ones is still scene:

    σ² = fine − κ (middle − fine)

Too low a level leaves some noise in, and too high a one erases detail, so κ is generous. Some grain
of a scene is as white as noise, and no test tells them apart. So only a share of what looks like
noise is removed, the one that would be best if the scene had all the grain that it may have:

    trust = 1 − grain² / σ²
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import cosines
from jaxtoss._numerics.selection import median
from jaxtoss.hsi.auto.estimation import spectrum
from jaxtoss.hsi.auto.estimation.growth import Errors
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.law.noise import Growth, Noise

_SIDE = 8
# Enough to give the level to 1%, even if a tenth of them are quiet.
_MOST_BLOCKS = 1500
# A block counts a sixteenth where its coarse terms have this many times the noise's variance.
_BUSY = 2
# The same, for the growth of the noise, where they have this many times the middle terms'.
_STEEP = 8
# κ. The scenes that we measured give 0.2 to 0.5.
_SCENE_IN_FINE = 0.5
GRAIN = 0.015
"""The most grain that water, foliage and soil show, as a share of a band's range."""
# Removing this share does no harm as long as a tenth of what looks like noise is noise.
_LEAST_TRUST = 0.2
# Noise that is not quite Gaussian may exceed the level by the median this many times.
_OVER_MEDIAN = 1.25
# Under noise, the blocks' energies vary by 0.2 about their law. Textures that vary more are none.
_SCATTER = 0.5
# No block counts for more than this many times its fitted variance.
_OBJECT = 3
# A level of zero could not be divided by.
_LEAST_NOISE = 1e-3
# The noise's growth is fitted only above this multiple of the grain.
_CLEAR = 1.5


class Blocks(NamedTuple):
    """The cube from which they are cut."""

    cube: Array
    live: Array
    layout: Layout


class Texture(NamedTuple):
    """What the blocks showed."""

    model: Spectrum
    """Of the fine terms; the start of the next round."""
    variance: Array
    """Of the fine terms in each band, as far as the other bands do not share it."""
    noise_share: Array
    """The share of that variance that is surely noise."""
    errors: Errors
    quiet: Array
    """The blocks' weights."""

    def rescaled(self, old: Growth, new: Growth) -> Array:
        """The factor on `variance` under a `new` growth, which must agree in the quiet blocks."""
        before, after = (
            matmul(self.quiet, growth(self.errors.signal)) + 1e-30 for growth in (old, new)
        )
        return before / after


def measure(blocks: Blocks, noise: Noise, level: Array, last: Spectrum, counts: Array) -> Texture:
    """One refinement of the `level` and the `last` model. `counts` marks bands of photons."""
    growth = noise.growth
    means, (coarse, middle, fine), filled = _block_terms(*blocks)
    whitening, bands = last.whitening._replace(level=level), len(level)
    relative = growth(means)
    coarse, middle, fine = (x / jnp.sqrt(relative)[:, None] for x in (coarse, middle, fine))

    def energy(terms: Array, directions: Array) -> Array:
        return (matmul(terms, directions) ** 2).sum(axis=1) / max(terms.shape[1], 1)

    # The scene is faintest in the trailing half of the directions that vary.
    index = jnp.arange(bands)
    trailing = (index >= last.bands // 2) & (index < last.bands)
    faint = matmul(whitening.forward, last.vectors) * trailing / jnp.sqrt(trailing.sum())
    coarse_energy, middle_energy, fine_energy = (
        energy(x, faint).sum(axis=1) for x in (coarse, middle, fine)
    )
    quiet = filled * (1 + coarse_energy / _BUSY) ** -4
    quiet /= quiet.max() + 1e-30
    weights = jnp.broadcast_to(quiet[:, None], fine.shape[:2])
    model = spectrum.analyse(fine, weights, whitening, last)
    predictor = spectrum.predictor(model)
    # The median says nothing of photons or impulses, whose variance lies in their tails.
    ceiling = jnp.where(
        counts | (noise.impulse_density > 0), jnp.inf, _median_level(*blocks, growth) ** 2
    )
    variance = jnp.fmin(level**2 * predictor.excess, _OVER_MEDIAN**2 * ceiling)

    fall = (quiet * middle_energy).sum() / ((quiet * fine_energy).sum() + 1e-30)
    chance = 2 * jnp.sqrt(4 / (model.pixels * trailing.sum()))
    noise_share = 1 - _SCENE_IN_FINE * jnp.maximum(fall - 1 - chance, 0)

    own_middle, own_fine = (energy(x, predictor.regression) for x in (middle, fine))
    squares = relative * (own_fine - _SCENE_IN_FINE * (own_middle - own_fine))
    # Noise that grows makes bright blocks look busy, so these weights go by the fall alone.
    flat = filled * (1 + coarse_energy / (_STEEP * middle_energy + 1e-30)) ** -4
    flat *= (1 + coarse_energy / _STEEP) ** -2
    # A small object is as white as noise, and brighter than its surroundings; it must not count.
    usual = _OBJECT * predictor.spread * variance * relative
    squares = jnp.clip(squares, -usual, usual)
    # Near the grain, what grows with the brightness is the scene.
    clear = matmul(flat, squares) > (_CLEAR * GRAIN) ** 2 * predictor.spread * flat.sum()
    weights = flat[:, None] * (2 * clear.sum() > last.bands) + 0 * means
    errors = Errors(means, squares, weights, jnp.where(counts.any(), jnp.inf, _SCATTER))
    return Texture(model, variance, jnp.maximum(noise_share, _LEAST_NOISE), errors, quiet)


def _median_level(cube: Array, live: Array, layout: Layout, growth: Growth) -> Array:
    """σ from the median detail of 2 × 2 cells, which holds where every block has a small object."""
    if min(cube.shape[:2]) < 2:
        return jnp.full_like(cube[0, 0], jnp.nan)
    a, b, c, d = cube[1:, 1:], cube[1:, :-1], cube[:-1, 1:], cube[:-1, :-1]
    whole = live[1:, 1:] & live[1:, :-1] & live[:-1, 1:] & live[:-1, :-1]
    detail = jnp.abs(a - b - c + d) / (2 * jnp.sqrt(growth((a + b + c + d) / 4)))
    sample = layout.sample(
        jnp.pad(
            jnp.where(whole, detail, jnp.nan), [(0, 1), (0, 1), (0, 0)], constant_values=jnp.nan
        )
    )
    # The median size of a standard normal.
    return median(sample, where=~jnp.isnan(sample)) / 0.6745


def trust(sigma: Array) -> Array:
    """The share to remove of noise of the level `sigma`, in units of its band's range."""
    return jnp.maximum(1 - (GRAIN / sigma) ** 2, _LEAST_TRUST)


def _block_terms(cube: Array, live: Array, layout: Layout) -> tuple[Array, list[Array], Array]:
    """The blocks' means, their three groups of (blocks, terms, bands), and weights for gaps."""
    sides = [min(_SIDE, size) for size in cube.shape[:2]]
    stride = max(_SIDE // 2, int(np.ceil((cube.shape[0] * cube.shape[1] / _MOST_BLOCKS) ** 0.5)))

    def places(axis: int) -> tuple[Array, Array]:
        """The blocks' lines, closer together if the data ends early; and which blocks fit."""
        count = (cube.shape[axis] - sides[axis]) // stride + 1
        room = jnp.maximum(layout.extent[axis] - sides[axis], 0)
        firsts = jnp.arange(count) * jnp.clip(room // count + 1, _SIDE // 2, stride)
        return firsts[:, None] + np.arange(sides[axis]), firsts <= room

    (rows, row_fits), (columns, column_fits) = places(0), places(1)
    blocks, filled = (x[rows][:, :, columns] for x in (cube, live.astype(cube.dtype)))
    down, across = (cosines(side, cube.dtype) for side in sides)
    terms = einsum("ui,aibjc,vj->abuvc", down, blocks, across)
    terms = terms.reshape(-1, sides[0] * sides[1], cube.shape[2])
    filled = (filled.mean(axis=(1, 3, 4)) * row_fits[:, None] * column_fits).ravel()

    u, v = (x.ravel() for x in np.indices(sides))
    frequency = (u + v) / max(sum(sides) - 2, 1)
    # Terms that are flat along an axis hold the stripes and the straight edges.
    oblique = (u * v > 0) | (min(sides) == 1)
    groups = [frequency <= 0.3, (frequency > 0.3) & (frequency < 0.6) & oblique, frequency >= 0.6]
    groups[0][0] = False
    means = terms[:, 0] / len(u) ** 0.5
    terms /= jnp.sqrt(jnp.maximum(filled, 0.1))[:, None, None]
    return means, [terms[:, np.flatnonzero(group)] for group in groups], filled**8
