"""Estimate a cube of which most entries are missing.

With only a few bands seen in a pixel, each pixel needs its own exact posterior. The model is
y = m + Lz + noise, with the factors z of a pixel Gaussian about the mean of its neighbours'. It is
fitted by expectation-maximisation.
"""

from jaxtoss._numerics.branches import repeat
from jaxtoss._numerics.linalg import eigen, inverse, neighbour_mean, window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, namespace, pixel_sum

# A pixel with a tenth of 80 bands supports no more.
_FACTORS = 10
# At a tenth of the entries, the fit has settled by then.
_ROUNDS = 24
# Past this share of noise in the variance, the rounds and the patch prior do better.
_NOISIEST = 0.1


def complete(values: Tensor, seen: Tensor, live: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate of `values`, their noise level by band, and whether both are of use.

    `seen` is 1 at the observed entries, and `live` at the pixels that have any.
    """
    xp, (height, width, bands) = namespace(values), values.shape
    count = max(1, min(_FACTORS, bands // 2))
    totals = at_least(pixel_sum(seen), 1)
    mean = pixel_sum(values * seen) / totals
    data = (values - mean) * seen
    power, identity = pixel_sum(data**2) / totals, xp.eye(count + 1, dtype=values.dtype)

    def outer(x: Tensor) -> Tensor:
        return (x[..., None] * x[..., None, :]).reshape(*x.shape[:-1], -1)

    def improve(_: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        factors, loadings, offset, variance, roughness = state
        expected = neighbour_mean(factors, 1 + 0 * live)
        precision = dot(seen, outer(loadings) / variance[0].T).reshape(-1, count, count)
        covariance = inverse(precision + inverse(roughness)[None])
        misfit = dot(seen * (data - offset - dot(expected, loadings.T)) / variance, loadings)
        moves = dot(covariance, misfit.reshape(-1, count, 1)).reshape(height, width, count)
        factors, by_pixel = expected + moves, covariance.reshape(height, width, -1)
        roughness = gram(moves, moves * live) + gram(live, by_pixel).reshape(count, count)
        roughness = roughness / (live.sum() + 1) + 1e-6 * identity[1:, 1:]

        extended = xp.concatenate([factors, 1 + 0 * live], axis=2)
        by_band = gram(seen, by_pixel)
        moments = gram(seen, outer(extended)).reshape(bands, count + 1, count + 1)
        moments = moments + xp.pad(by_band.reshape(bands, count, count), [(0, 0), (0, 1), (0, 1)])
        moments = moments + (1e-5 * moments + 1e-3) * identity[None]
        fitted = dot(inverse(moments), gram(data, extended)[..., None])[..., 0]
        loadings, offset = fitted[:, :-1], fitted[None, None, :, -1]
        left = pixel_sum(seen * (data - dot(extended, fitted.T)) ** 2)
        left = left + (outer(loadings) * by_band).sum(axis=1)[None, None]
        return factors, loadings, offset, xp.maximum(left / totals, 1e-4 * power) + 1e-8, roughness

    taper = (1.0, 2.0, 3.0, 4.0, 3.0, 2.0, 1.0)
    blurred = window_sum(data, taper) / at_least(window_sum(seen, taper), 1)
    strengths, vectors = eigen(gram(blurred, blurred) / (height * width))
    vectors, strengths = vectors[:, :count], xp.sqrt(at_least(strengths[None, :count], 1e-8))
    first = dot(blurred, vectors / strengths), vectors * strengths, 0 * mean, 0.1 * power + 1e-8
    factors, loadings, offset, variance, _ = repeat(
        _ROUNDS, improve, (*first, 0.1 * identity[1:, 1:])
    )
    useful = xp.where(power > 0, variance / power, 0).mean() < _NOISIEST
    return mean + offset + dot(factors, loadings.T), xp.sqrt(variance), useful
