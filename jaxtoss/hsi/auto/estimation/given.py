"""The parts of the law that a caller fixed."""

import equinox as eqx
from jax import Array

from jaxtoss.hsi.auto.law.noise import Growth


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
    stripes: tuple[bool, bool] = eqx.field(default=(True, True), static=True)
    """Whether to look for stripes along columns, and along rows."""
    repeats: bool = eqx.field(default=True, static=True)
    regions: bool = eqx.field(default=True, static=True)

    @property
    def has_level(self) -> bool:
        """Whether nothing of the noise's strength is left to estimate."""
        return self.sigma is not None or all(part is not None for part in self.parts)

    @property
    def is_whole(self) -> bool:
        """Whether the law is only to be applied, with no part of it left to fit."""
        parts = self.sigma, self.growth, self.impulses, self.band_correlation
        return all(part is not None for part in parts)
