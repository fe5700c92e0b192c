"""The units in which a cube is solved: (y − origin) / span, so that each band spans about 1."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxtoss._numerics.namespace import Tensor, at_least, namespace
from jaxtoss.hsi.auto.law.noise import Growth, Noise

QUIETEST = 2e-5
"""The least noise level in these units: float32 resolves no less."""


class Units(NamedTuple):
    """By band. They keep the input's precision, which may be more than the solve's."""

    origin: Tensor
    span: Tensor
    """Zero for a band that is constant or missing."""

    @property
    def step(self) -> Tensor:
        """1 / span, or zero."""
        return 1 / namespace(self.span).where(self.span > 0, self.span, float("inf"))

    def scaled(self, values: Tensor, dtype: DTypeLike) -> Tensor:
        """(..., bands) values of the input, in these units."""
        axes = (None,) * (values.ndim - 1)
        return ((values - self.origin[axes]) * self.step[axes]).astype(dtype, copy=False)

    def unscaled(self, values: Tensor) -> Tensor:
        axes = (None,) * (values.ndim - 1)
        return self.origin[axes] + self.span[axes] * values

    def scaled_limits(self, limits: Tensor, dtype: DTypeLike) -> Tensor:
        """(2, bands) limits in these units; those that are absent stay infinite."""
        xp = namespace(limits, self.span)
        present = xp.isfinite(limits) & (self.span > 0)[None]
        absent = xp.asarray([[-xp.inf], [xp.inf]], dtype)
        return xp.where(present, self.scaled(xp.where(present, limits, 0), dtype), absent)

    def scaled_growth(self, growth: Growth, dtype: DTypeLike) -> Growth:
        dark, typical = (self.scaled(x, dtype) for x in (growth.dark, growth.typical))
        return Growth(dark, typical, growth.shares.astype(dtype))

    def scaled_noise(self, noise: Noise, dtype: DTypeLike) -> Noise:
        """`noise` in these units, with a level of 1 where it has none."""
        xp, sigma = namespace(self.span), (noise.sigma * self.step).astype(dtype)
        low, high = self.scaled_limits(xp.stack([noise.low, noise.high]), dtype)
        return jax.tree.map(lambda x: x.astype(dtype), noise).replace(
            sigma=xp.where(self.span > 0, at_least(sigma, QUIETEST), 1),
            low=low,
            high=high,
            growth=self.scaled_growth(noise.growth, dtype),
        )


def relative(by_band: Tensor, like: Tensor) -> Tensor:
    """Spans or steps over the largest of them, which the float type of `like` can hold."""
    return (by_band / (by_band.max() + np.finfo(by_band.dtype).tiny)).astype(like.dtype)
