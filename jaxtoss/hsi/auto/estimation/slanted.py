"""Slanted stripes: the scan lines of an image that was turned onto a map grid.

They are shared by several bands, so they pass for directions of the subspace. What gives them away
is fine detail that repeats over a long step along the stripes, and not over its mirror image.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import inverse_root, window_sum
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum

# Each pattern of stripes takes a direction, and they come after the scene's own.
_COMPONENTS, _FEWEST_BANDS = 32, 12
# In pixels: a scene's detail has died away by the first, and the second resolves any angle.
_SHORTEST_STEP, _LONGEST_STEP = 8, 16
# One direction must repeat this well before any is taken for stripes; the others need less.
_SURE, _LIKELY = 0.6, 0.3
# Stripes change from line to line: their variance is at most this multiple of their detail's.
_SMOOTHEST = 6.0
# The least share of a component, or of a band's variance, that counts as striped.
_LEAST_SHARE = 0.1
# Five samples along a stripe keep it and a fifth of the scene.
_AVERAGED_STEPS = 2


class Slant(NamedTuple):
    """Stripes that repeat over the step (down, right)."""

    down: Array
    right: Array
    signatures: Array
    """(components, patterns); all zero if there are no stripes, as mostly."""


def can_tell(shape: tuple[int, ...]) -> bool:
    """Whether a cube is large enough to show slanted stripes."""
    return min(shape[:2]) >= 3 * _LONGEST_STEP and shape[2] >= _FEWEST_BANDS


def _components(cube: Array, model: Spectrum) -> tuple[Array, Array]:
    """The uncorrelated scores of the leading directions, and their whitened spectra."""
    count = min(_COMPONENTS, cube.shape[2] // 2)
    vectors, strengths = model.vectors[:, :count], jnp.sqrt(jnp.maximum(model.values[:count], 1))
    return matmul(cube, matmul(model.whitening.forward, vectors / strengths)), (
        vectors * strengths
    ).T


def find_slant(cube: Array, layout: Layout, model: Spectrum) -> Slant:
    """What repeats in a centred cube whose spectra follow `model`."""
    scores, (height, width) = _components(cube, model)[0], layout.extent - 2
    around = window_sum(scores, (1, 0, 1), (0,)) + window_sum(scores, (1, 0, 1), (1,))
    detail, count = (scores - around / 4)[1:-1, 1:-1] * layout.inside(cube)[2:, 2:], scores.shape[2]
    rows = detail.reshape(-1, count)
    covariance = matmul(rows.T, rows) / jnp.maximum(height * width, 1).astype(cube.dtype)
    covariance += 1e-4 * jnp.eye(count, dtype=cube.dtype)
    flatten = inverse_root(covariance).T
    detail = matmul(detail, flatten)

    down, right = _best_step(detail)
    padded = jnp.pad(detail, [(0, _LONGEST_STEP), (_LONGEST_STEP,) * 2, (0, 0)])
    along, mirrored = (
        lax.dynamic_slice(padded, (down, _LONGEST_STEP + step, 0 * down), detail.shape)
        for step in (right, -right)
    )
    overlap = jnp.maximum((height - down) * (width - jnp.abs(right)), 1).astype(cube.dtype)
    repeats = matmul(detail.reshape(-1, count).T, (along - mirrored).reshape(-1, count)) / overlap
    vectors, correlations = lax.linalg.eigh(repeats)

    filters = matmul(flatten, vectors)
    signatures = matmul(covariance, filters)
    striped = (correlations > _LIKELY) & ((filters**2).sum(axis=0) < _SMOOTHEST)
    # The leading component is the scene, whatever it looks like.
    striped &= signatures[0] ** 2 < 0.25 * (signatures**2).sum(axis=0)
    signatures *= striped & (striped & (correlations > _SURE)).any()
    # A chance correlation with a strong component of the scene would take much of it along.
    share = (signatures**2).sum(axis=1) / jnp.diagonal(covariance)
    return Slant(down, right, signatures * (share > _LEAST_SHARE)[:, None])


def slanted_stripes(cube: Array, model: Spectrum, slant: Slant) -> Array:
    """The stripes of that `slant` in the cube."""
    (scores, back), (down, right, signatures) = _components(cube, model), slant
    # Projecting the uncorrelated scores takes the stripes with as little of the scene as can be.
    gram = matmul(signatures.T, signatures) + 1e-4 * jnp.eye(len(back), dtype=cube.dtype)
    root = matmul(inverse_root(gram), signatures.T)
    images, spectra = matmul(scores, root.T), matmul(root, back)
    # Averaging loses the stripes' jagged edges, which matters in the bands that they dominate.
    dominance = (spectra**2).sum(axis=0) / ((back**2).sum(axis=0) + 1)
    jagged = spectra * jnp.minimum(dominance / _LEAST_SHARE, 1)
    both = jnp.concatenate([images, _mean_along(images, down, right)], axis=2)
    return matmul(
        both, matmul(jnp.concatenate([jagged, spectra - jagged]), model.whitening.backward)
    )


def _mean_along(images: Array, down: Array, right: Array) -> Array:
    """The mean over a few steps either way, which stripes survive and the scene does not."""
    height, width, count = images.shape
    reach = _AVERAGED_STEPS * _LONGEST_STEP
    counted = jnp.pad(images, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    padded = jnp.pad(counted, [(reach, reach), (reach, reach), (0, 0)])
    first, *others = (
        lax.dynamic_slice(
            padded, (reach + k * down, reach + k * right, 0 * down), (height, width, count + 1)
        )
        for k in range(-_AVERAGED_STEPS, _AVERAGED_STEPS + 1)
    )
    total = sum(others, first)
    return total[..., :-1] / total[..., -1:]


def _best_step(detail: Array) -> tuple[Array, Array]:
    """The long step (down, right) over which the images repeat best, against its mirror image."""
    terms = jnp.fft.rfft2(jnp.moveaxis(detail[:128, :128], 2, 0).astype(jnp.float32))
    size = min(len(detail), 128), min(detail.shape[1], 128)
    lagged = jnp.fft.irfft2((terms.real**2 + terms.imag**2).sum(axis=0), size)
    down, right = np.mgrid[1 : _LONGEST_STEP + 1, -_LONGEST_STEP : _LONGEST_STEP + 1]
    long = np.maximum(down, abs(right)) >= _SHORTEST_STEP
    down, right = down[long].astype(np.int32), right[long].astype(np.int32)
    best = jnp.argmax(lagged[down, right] - lagged[down, -right])
    return jnp.asarray(down)[best], jnp.asarray(right)[best]
