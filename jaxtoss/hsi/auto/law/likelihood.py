"""The likelihood of one entry y, given a prediction m of it with the variance s²(m).

    p(y | m) = (1 − Σπ) · exp(−D / 2) / √(2π s²)  +  Σₖ πₖ pₖ(y)

    D = (y − m)² / s²(m + max(y − m, 0) / 3)

D is the deviance to second order: z² for a constant variance, and with Poisson's long upper tail
where the variance grows. At a saturation limit the density gives way to the probability of passing
the limit. The pₖ are the three kinds of impulse of `Noise.impulses`, with shares πₖ.

Values are scaled so that each band spans about 1. Arrays by band are (1, 1, bands).
"""

import math
from typing import NamedTuple

from jaxtoss._numerics.namespace import Tensor, at_least, known_false, last_sum, namespace
from jaxtoss.hsi.auto.law.noise import LEAST_VARIANCE, Noise

# The mean of √|z| for Gaussian z, and three of its relative standard deviations. So low a power
# lets a few impulses pass without making their pixel odd.
_MEAN_ROOT, _ROOT_SCATTER = 0.82, 1.3
# A rare material's errors reach this many times further than a Gaussian of their mean size.
# Above this density, though, an odd pixel is more likely one with several impulses.
_ODD_TAILS, _COMMON = 3, 0.025


class Law(NamedTuple):
    """A `Noise` in the form that broadcasts over a cube."""

    sigma: Tensor
    dark: Tensor
    terms: tuple[Tensor, ...]
    """Of v / σ², in powers of x − dark."""
    impulses: tuple[Tensor, ...]
    low: Tensor
    high: Tensor
    grows: Tensor
    """Whether the variance of any band depends on the signal."""
    limited: Tensor
    """Whether any band saturates."""

    @classmethod
    def of(cls, noise: Noise) -> "Law":
        xp, growth = namespace(noise.sigma), noise.growth
        reach = xp.where(growth.typical > growth.dark, growth.typical - growth.dark, math.inf)
        terms = tuple((growth.shares[:, k] / reach**k)[None, None] for k in range(3))
        # Scaling may leave a value at a limit a rounding error inside it.
        low, high = noise.low + 1e-6, noise.high - 1e-6
        return cls(
            noise.sigma[None, None],
            growth.dark[None, None],
            terms,
            tuple(noise.impulses[None, None, :, k] * 1 for k in range(3)),
            low[None, None],
            high[None, None],
            xp.any(terms[1] + terms[2] > 0),
            xp.any(noise.saturates),
        )

    @property
    def density(self) -> Tensor:
        """Σπ."""
        return self.impulses[0] + self.impulses[1] + self.impulses[2]

    def growth(self, signal: Tensor) -> Tensor:
        """v(signal) / σ²."""
        if known_false(self.grows):
            return at_least(self.terms[0], LEAST_VARIANCE)
        t, (read, shot, speckle) = at_least(signal - self.dark, 0), self.terms
        t *= shot if known_false(speckle.any()) else shot + t * speckle
        t += read
        return at_least(t, LEAST_VARIANCE)

    def within_limits(self, signal: Tensor, margin: Tensor | float = 0.0) -> Tensor:
        """An entry at a limit agrees with any signal beyond it."""
        if known_false(self.limited):
            return signal
        xp = namespace(signal)
        return xp.minimum(xp.maximum(signal, self.low - margin), self.high + margin)

    def of_every(self, step: int) -> "Law":
        """The growth of every so many bands."""
        return self._replace(
            dark=self.dark[..., ::step], terms=tuple(k[..., ::step] for k in self.terms)
        )

    def tail_growth(self, signal: Tensor, misfit: Tensor) -> Tensor:
        """The growth under which misfit² / v is the deviance."""
        if known_false(self.grows):
            return self.growth(signal)
        # Bounded, or under speckle no value would be too wild.
        return self.growth(signal + namespace(misfit).clip(misfit / 3, 0, 10))


def _pixel_scale(z: Tensor, seen: Tensor, density: Tensor) -> Tensor:
    """The factor on s in a pixel whose other bands are far off too, as a rare material's are."""
    xp = namespace(z)
    roots, count = xp.sqrt(xp.abs(z)), at_least(last_sum(seen), 1)
    usual = at_least(count - 1, 1) * _MEAN_ROOT * (1 + _ROOT_SCATTER / xp.sqrt(count))
    ratio = at_least((last_sum(roots) - roots) / usual, 1) ** 2
    tails = xp.where(density.mean() < _COMMON, _ODD_TAILS, 1).astype(z.dtype)
    return ratio * xp.clip(ratio, 1, tails)


class Entries(NamedTuple):
    """Each entry under the law. Lengths are in units of s(m)."""

    scale: Tensor
    """s(m) itself."""
    z: Tensor
    deviance: Tensor
    score: Tensor
    """∂ log p / ∂m of an entry that is no impulse."""
    curvature: Tensor
    """Minus its derivative: how far such an entry pins the signal down."""
    censored: Tensor
    """1 at a saturation limit."""
    regular: Tensor
    """p(y | m) of an entry that is no impulse."""
    kinds: tuple[Tensor, ...]
    """pₖ(y)."""
    total: Tensor
    """p(y | m)."""
    inlier: Tensor
    """The posterior probability that the entry is no impulse; zero if it was not seen."""

    @property
    def by_spread(self) -> Tensor:
        """∂ log p / ∂ log s."""
        return self.inlier * (self.score * self.z - (1 - self.censored))


def weigh(values: Tensor, seen: Tensor, predicted: Tensor, spread: Tensor, law: Law) -> Entries:
    """`values` about `predicted`, where s is `spread` at the typical signal. `seen` is 0 or 1."""
    xp, misfit, growth = namespace(values), (values - predicted) * seen, law.growth(predicted)
    scale = spread * xp.sqrt(growth)
    scale = scale * _pixel_scale(misfit / scale, seen, law.density)
    z = misfit / scale
    square = (
        z * z if known_false(law.grows) else z * z * growth / law.tail_growth(predicted, misfit)
    )
    score, curvature, censored, kinds = z, 1.0, 0.0, (0.0, 0.0, 1.0)
    bell, width = _bell(square), scale
    if not known_false(law.limited):
        # Sums of products, since NumPy is slow to select by a mask that has no pattern.
        below, above = (x.astype(z.dtype) for x in (values <= law.low, values >= law.high))
        censored, outward = below + above, above - below
        free, inward = 1 - censored, -outward * z
        ratio, beyond = _tail_over_bell(z), (inward >= 0).astype(z.dtype)
        hazard = (1 - beyond) / ratio + beyond * bell / (1 - ratio * bell)
        width = free * scale + censored * hazard
        score = free * z + outward * hazard
        curvature = free + censored * xp.clip(hazard * (hazard + inward), 0, 1)
        kinds = _impulse_densities(values, censored, free, law)
    regular = bell / width
    no_impulse = (1 - law.density) * regular
    total = no_impulse + sum(share * kind for share, kind in zip(law.impulses, kinds, strict=True))
    inlier = no_impulse / total * seen
    return Entries(scale, z, square, score, curvature, censored, regular, kinds, total, inlier)


def _bell(square: Tensor) -> Tensor:
    # Nine standard deviations are as good as impossible, and float32 holds the square of this.
    xp = namespace(square)
    return xp.exp(-0.5 * xp.clip(square, 0, 81.0)) / math.sqrt(2 * math.pi)


def _tail_over_bell(u: Tensor) -> Tensor:
    """P(Z > |u|) / `_bell(u²)`, by Hastings's polynomial, at a fraction of the cost of erfc."""
    t = 1 / (1 + 0.2316419 * abs(u))
    return t * (0.31938153 + t * (-0.35656378 + t * (1.7814779 + t * (-1.821256 + t * 1.3302744))))


def _impulse_densities(values: Tensor, censored: Tensor, free: Tensor, law: Law) -> tuple:
    """pₖ(y): at a limit and then blurred by σ, exactly at a limit, and uniform."""
    xp, dtype = namespace(values), values.dtype
    limits = (law.low > -math.inf).astype(dtype) + (law.high < math.inf).astype(dtype)
    share = 1 / xp.maximum(limits, 1)
    near = sum(_bell(((values - end) / law.sigma) ** 2) for end in (law.low, law.high))
    across = (law.high - law.low) / law.sigma
    at_limit = share * (0.5 + _bell(across**2) * _tail_over_bell(across))
    blurred = censored * at_limit + free * near * (xp.sign(limits) * share / law.sigma)
    return blurred, censored * share, free
