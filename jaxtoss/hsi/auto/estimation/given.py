"""The parts of the law that a caller fixed."""

import math

import equinox as eqx
from jax import Array
from jax.typing import DTypeLike

from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.hsi.auto.law.noise import Growth
from jaxtoss.hsi.auto.law.units import Units


class Given(eqx.Module):
    """Arrays are by band, except the correlations. None is to be estimated."""

    sigma: Array | None = None
    growth: Growth | None = None
    parts: tuple[Array | None, ...] = (None, None, None)
    """The read noise, the gain and the speckle."""
    impulse_density: Array | None = None
    impulses: Array | None = None
    limits: Array | None = None
    """(2, bands)."""
    band_correlation: Array | None = None
    pixel_correlation: Array | None = None
    trust: Array | None = None

    @property
    def has_level(self) -> bool:
        """Whether nothing of the noise's strength is left to estimate."""
        return self.sigma is not None or all(part is not None for part in self.parts)

    def terms(self, like: Tensor) -> Tensor:
        """(bands, 3): read², gain and speckle², or NaN."""
        read, gain, speckle = (math.nan * like if part is None else part for part in self.parts)
        return namespace(like).stack([read**2, gain, speckle**2], axis=1)

    def in_units(self, units: Units, dtype: DTypeLike) -> "Given":
        """The parts that the rounds of the fit need, in the solve's units."""

        def scaled(part: Tensor | None, factor: Tensor = 1) -> Tensor | None:
            return None if part is None else (part * factor).astype(dtype)

        return Given(
            scaled(self.sigma, units.step),
            self.growth and units.scaled_growth(self.growth, dtype),
            tuple(map(scaled, self.parts, (units.step, units.step, 1))),
            scaled(self.impulse_density),
            scaled(self.impulses),
            band_correlation=scaled(self.band_correlation),
            pixel_correlation=scaled(self.pixel_correlation),
        )
