"""The noise of the coefficient images, and the change of variables that makes it white.

Image k has the variance s²ₖ(p) = Σ_b U²_bk v_b(x_pb) / σ²_b at pixel p, and the correlation R
between pixels. The prior sees R^(−½) (A / s). That is linear in the data, so it keeps the cube's
rank and its mean, which a variance-stabilising transform does not at low counts. x comes from a
pilot estimate that is smooth wherever the detail is no more than noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.law.correlation import across_pixels

# The pilot needs only the directions that carry the brightness.
_PILOT_IMAGES = 8
# Its threshold needs only a rough mean of the noise over the bands.
_NOISE_BANDS = 40
# A blur of one pixel, and the share of white noise's variance that it takes off.
_BLUR, _IN_DETAIL = (1.0, 4.0, 6.0, 4.0, 1.0), 0.79


class Weighting(NamedTuple):
    """s, as (height, width, r), and the (2, lags) correlation."""

    deviation: Array
    correlation: Array

    def whiten(self, images: Array) -> Array:
        return across_pixels(images / self.deviation, self.correlation, -0.5)

    def colour(self, images: Array) -> Array:
        return across_pixels(images, self.correlation, 0.5) * self.deviation


def local_mean(images: Array, live: Array, weights: tuple[float, ...]) -> Array:
    """The weighted mean over the `live` pixels near each one."""
    counted = live.astype(images.dtype)
    return window_sum(images * counted, weights) / (window_sum(counted, weights) + 1e-9)


def relative_variance(frame: Frame, rough: Spectrum) -> Array:
    """v(x) / σ² at every entry, for the pilot x."""
    live, count = frame.coverage.live, min(_PILOT_IMAGES, frame.centred.shape[2])
    vectors = rough.vectors[:, :count]
    images = matmul(frame.centred, matmul(rough.whitening.forward, vectors))
    back = matmul(vectors.T, rough.whitening.backward)
    smooth = local_mean(images, live, _BLUR)
    some = slice(None, None, 1 + back.shape[1] // _NOISE_BANDS)
    growth = jax.tree.map(lambda x: x[some], frame.growth)
    noise = growth(matmul(smooth, back[:, some])).mean(axis=2, keepdims=True)
    energy = local_mean((images - smooth) ** 2, live, (1.0,) * 7)
    pilot = smooth + (images - smooth) * jnp.maximum(1 - _IN_DETAIL * noise / (energy + 1e-9), 0)
    relative = frame.growth(matmul(pilot, back * rough.gains[:count, None]))
    return jnp.where(live, relative / (frame.coverage.mean(relative) + 1e-9), 1)


def image_deviation(relative: Array, basis: Array, frame: Frame) -> Array:
    """s for the columns of `basis`; 1 for a zero column."""
    weights = matmul(frame.whitening.unmix, basis) ** 2 + 1e-12
    return jnp.sqrt(matmul(relative, weights / weights.sum(axis=0)))
