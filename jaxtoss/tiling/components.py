"""The components of a restored scene: one basis for all its tiles, as MNF would order it.

    Σ^(−½) Cov(x̂) Σ^(−½) = V diag(λ) Vᵀ
    images = (x̂ − mean) Σ^(−½) V,    x̂ ≈ mean + images · spectra

Σ is the fitted noise's covariance, so the images are in noise levels and λ is their variance.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss.hsi.auto.law.correlation import Mixing
from jaxtoss.io.windows import Stored, load, strips
from jaxtoss.tiling.sources import CubeSink
from jaxtoss.tiling.summary import Summary


class Components(NamedTuple):
    """Of the directions that were kept. Bands that were left out are zero."""

    mean: np.ndarray
    spectra: np.ndarray
    """(rank, bands), in the input's units."""
    transform: np.ndarray
    """(bands, rank): Σ^(−½) V."""
    variances: np.ndarray
    """λ, of all the directions."""

    @classmethod
    def of(cls, summary: Summary) -> "Components":
        """From the summary of `jaxtoss.restore`'s tiles, with their `moments`."""
        assert summary.fit is not None and summary.moments is not None
        noise, moments = summary.fit.noise, summary.moments / max(summary.moments[0, 0], 1)
        mean, sigma = moments[0, 1:], np.asarray(noise.sigma, float)
        mixing = Mixing.of(np.asarray(noise.band_correlation, float), len(mean))
        forward = mixing.unmix / np.where(sigma > 0, sigma, np.inf)[:, None]
        covariance = moments[1:, 1:] - np.outer(mean, mean)
        values, vectors = np.linalg.eigh(forward.T @ covariance @ forward)
        vectors = vectors[:, ::-1][:, : max(summary.rank or 0, 1)]
        # An eigenvector has no sign of its own. Its largest entry is made positive.
        vectors = vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(len(vectors.T))])
        return cls(mean, vectors.T @ (mixing.mix * sigma), forward @ vectors, values[::-1])

    def images(self, cube: np.ndarray) -> np.ndarray:
        """(height, width, rank) of restored values; NaN where a band that counts has none."""
        used = self.transform.any(axis=1)
        images = (cube[..., used] - self.mean[used]) @ self.transform[used]
        return np.where(np.isnan(cube).all(axis=2, keepdims=True), np.nan, images).astype("f4")

    def write(self, cube: Stored, output: CubeSink) -> None:
        """The `images` of a stored cube, a strip at a time."""
        for rows, columns, _ in strips(cube.shape, 1 << 22, whole=1):
            output.write(self.images(load(cube, (rows, columns))), rows, columns)
