"""The Gaussian model of a pixel's spectrum: a few strong directions over the noise.

With Σ the noise's covariance between bands, the whitened spectra have the covariance

    Σ^(−½) Cov(y) Σ^(−½) = V diag(λ) Vᵀ

Pure noise leaves λ below (1 + √c)², where c is the bands for each independent pixel (Marchenko and
Pastur). What passes that edge is signal, with the covariance F Fᵀ.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import either, if_needed
from jaxtoss._numerics.linalg import eigen, inverse_root
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace
from jaxtoss.hsi.auto.estimation.coverage import redundancy
from jaxtoss.hsi.auto.law.correlation import Mixing

MOST_FACTORS = 64
"""The columns of F. No real scene that we know has more directions above its noise."""

# The leading eigenvalue of pure noise scatters about its limit; this is clear of that.
_EDGE_MARGIN = 1.1
# The widest c that is put down to an imperfect law. It keeps the edge below 2.3.
_WIDEST_BULK = 0.2
# Beside an eigenvalue of this size, float32 still resolves those of the noise.
_RESOLVED = 1e4


class Whitening(NamedTuple):
    """Σ = (mix · level)ᵀ (mix · level)."""

    level: Tensor
    """(bands,)."""
    mixing: Mixing

    @property
    def forward(self) -> Tensor:
        """Spectra @ this have white noise."""
        return self.mixing.unmix / self.level[:, None]

    @property
    def backward(self) -> Tensor:
        return self.mixing.mix * self.level[None]


class Flattening(NamedTuple):
    """x ↦ x − (x @ onto) @ back, which brings the strongest directions down to the noise.

    A good sensor's eigenvalues span more than float32 resolves, so products are summed after it.
    """

    onto: Tensor
    back: Tensor
    needed: Tensor

    @classmethod
    def of(cls, factors: Tensor, level: Tensor) -> "Flattening":
        """For spectra that have about the covariance F Fᵀ + diag(level²)."""
        xp, white = namespace(factors), factors / level[:, None]
        strength = xp.sqrt((white**2).sum(axis=0, keepdims=True))
        # F's columns are orthogonal only where the noise is white.
        basis = xp.linalg.qr(white)[0]
        taken = 1 - 1 / xp.sqrt(1 + strength**2)
        onto = basis / level[:, None]
        return cls(onto, (basis * taken * level[:, None]).T, strength.max() ** 2 > _RESOLVED)

    def products(self, rows: Tensor) -> Tensor:
        """Σ xᵀ x over the flattened (..., bands) rows."""
        flat = if_needed(self.needed, lambda: rows - dot(dot(rows, self.onto), self.back), rows)
        return gram(flat, flat)


class Spectrum(NamedTuple):
    """λ and V, largest first."""

    whitening: Whitening
    values: Tensor
    vectors: Tensor
    noise_values: Tensor
    """The λ that the noise alone would give each direction."""
    pixels: Tensor
    bands: Tensor
    """How many independent pixels, and how many bands that vary, went in."""
    aspect: Tensor
    """c."""

    @property
    def edge(self) -> Tensor:
        """The largest eigenvalue that noise alone would give."""
        return _edge(self.aspect)

    @property
    def rank(self) -> Tensor:
        """How many eigenvalues pass the edge."""
        return (self.values > self.edge).sum(dtype=np.int32)

    @property
    def gains(self) -> Tensor:
        """The least-squares gain on each eigenvector, which allows for the vector's own error."""
        xp, aspect, values = namespace(self.values), self.aspect, at_least(self.values, 1e-6)
        gap = at_least(values - 1 - aspect, 0)
        kept = xp.sqrt(at_least(gap**2 - 4 * aspect, 0)) / values
        return xp.where(values > self.edge, kept, 0)

    def factors(self, count: Tensor) -> Tensor:
        """F, of at most `count` directions."""
        xp, gains = namespace(self.values), self.gains
        sizes = xp.sqrt(gains / xp.maximum(1 - gains, 1 / (1 + abs(self.values))))
        white = leading(self.vectors * sizes[None], xp.minimum(count, self.rank), MOST_FACTORS)
        return dot(self.whitening.backward.T, white)


def _edge(aspect: Tensor) -> Tensor:
    return (1 + _EDGE_MARGIN * aspect**0.5) ** 2


def decompose(
    covariance: Tensor, flattening: Flattening, whitening: Whitening, pixels: Tensor, bands: Tensor
) -> Spectrum:
    """The spectrum of a `covariance` that was summed under `flattening`."""
    xp = namespace(covariance)
    identity, eps = xp.eye(len(covariance), dtype=covariance.dtype), np.finfo(covariance.dtype).eps

    def directly() -> tuple[Tensor, Tensor]:
        return eigen(dot(whitening.forward.T, dot(covariance, whitening.forward)))

    def inverted() -> tuple[Tensor, Tensor]:
        # In (C + I)⁻¹ the large eigenvalues are those near the noise.
        back = whitening.backward - dot(dot(whitening.backward, flattening.onto), flattening.back)
        total = (covariance + gram(back, back)) * (1 + 8 * eps * len(identity) * identity)
        root = dot(inverse_root(total), back.T)
        inverses, vectors = eigen(-gram(root, root))
        return 1 / xp.clip(-inverses, 8 * eps, 1) - 1, vectors

    values, vectors = either(flattening.needed, inverted, directly)
    expected = (dot(whitening.mixing.covariance, vectors) * vectors).sum(axis=0)
    aspect = _aspect(values, expected, bands / pixels, bands)
    return Spectrum(whitening, values, vectors, expected, pixels, bands, aspect)


def _aspect(values: Tensor, expected: Tensor, nominal: Tensor, bands: Tensor) -> Tensor:
    """c is also the variance of the noise's λ, which tells when the pixels count for less."""
    xp = namespace(values)
    aspect = widest = _WIDEST_BULK * redundancy(bands)
    varying = np.arange(len(values), dtype=values.dtype) < bands
    for _ in range(2):
        bulk = ((values < _edge(aspect)) & varying).astype(values.dtype)
        scale = (bulk * values).sum() / ((bulk * expected).sum() + 1e-6) + 1e-6
        # Only the lower half: faint signal widens the upper one.
        below = xp.minimum(values / scale - expected, 0)
        scatter = 2 * (bulk * below**2).sum() / (bulk.sum() + 1)
        aspect = xp.maximum(xp.minimum(scatter, widest), nominal)
    return aspect
