"""Fill a cube of which most entries are missing.

With only a few bands seen in a pixel, each pixel needs its own exact posterior. The model is
y = m + Lz + noise, with the factors z of a pixel Gaussian about the mean of its neighbours'. It is
fitted by expectation-maximisation.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.linalg import inverse, neighbour_mean, window_sum
from jaxtoss._numerics.sharding import varying_like

# A pixel with a tenth of 80 bands supports no more.
_FACTORS = 10
# At a tenth of the entries, the fit has settled by then.
_ROUNDS = 24
# Past this share of noise in the variance, the main solver and its patch prior do better.
_NOISIEST = 0.1


@jax.jit
def complete(values: Array) -> tuple[Array, Array]:
    """The model's estimate of `values` (NaN where missing) and its noise level by band.

    A cube that is very noisy comes back as it is, with a level of NaN.
    """
    height, width, bands = values.shape
    count = max(1, min(_FACTORS, bands // 2))
    seen = ~jnp.isnan(values)
    weights = seen.astype(values.dtype).reshape(-1, bands)
    totals = jnp.maximum(weights.sum(axis=0), 1)
    live = seen.any(axis=2, keepdims=True)
    mean = jnp.where(seen, values, 0).sum(axis=(0, 1)) / totals
    centred = jnp.where(seen, values - mean, 0)
    data = centred.reshape(-1, bands)
    power = (data**2).sum(axis=0) / totals
    identity = jnp.eye(count, dtype=values.dtype)

    def improve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        factors, loadings, offset, variance, roughness = state
        expected = neighbour_mean(factors).reshape(-1, count)
        pairs = (loadings[:, :, None] * loadings[:, None]).reshape(bands, -1) / variance[:, None]
        precision = matmul(pairs.T, weights.T).reshape(count, count, -1)
        precision += inverse(roughness)[..., None]
        covariance = solve_positive(
            precision, jnp.broadcast_to(identity[..., None], precision.shape)
        )
        misfit = weights * (data - offset - matmul(expected, loadings.T)) / variance
        moves = (covariance * matmul(loadings.T, misfit.T)).sum(axis=1).T
        factors = expected + moves
        counted = live.reshape(-1, 1).astype(values.dtype)
        roughness = matmul(moves.T, moves * counted) + matmul(covariance, counted[:, 0])
        roughness = roughness / (counted.sum() + 1) + 1e-6 * identity

        extended = jnp.pad(factors, [(0, 0), (0, 1)], constant_values=1).T
        moments = extended[:, None] * extended + jnp.pad(covariance, [(0, 1), (0, 1), (0, 0)])
        moments = einsum("ijn,nb->bij", moments, weights)
        moments += (1e-5 * moments + 1e-3) * jnp.eye(count + 1, dtype=values.dtype)
        fitted = einsum("bij,jb->bi", inverse(moments), matmul(extended, data))
        loadings, offset = fitted[:, :-1], fitted[:, -1]
        unsure = einsum("bi,ijb,bj->b", loadings, matmul(covariance, weights), loadings)
        left = (weights * (data - matmul(extended.T, fitted.T)) ** 2).sum(axis=0) + unsure
        variance = jnp.maximum(left / totals, 1e-4 * power) + 1e-8
        return factors.reshape(height, width, count), loadings, offset, variance, roughness

    taper = (1.0, 2.0, 3.0, 4.0, 3.0, 2.0, 1.0)
    blurred = window_sum(centred, taper) / jnp.maximum(
        window_sum(weights.reshape(values.shape), taper), 1
    )
    rows = blurred.reshape(-1, bands)
    vectors, strengths = lax.linalg.eigh(matmul(rows.T, rows) / len(rows))
    vectors, strengths = vectors[:, -count:], jnp.sqrt(jnp.maximum(strengths[-count:], 1e-8))
    start = (
        matmul(blurred, vectors / strengths),
        vectors * strengths,
        0 * mean,
        0.1 * power + 1e-8,
        0.1 * identity,
    )
    start = varying_like(start, values)
    factors, loadings, offset, variance, _ = lax.fori_loop(0, _ROUNDS, improve, start)
    estimate = mean + offset + matmul(factors, loadings.T)
    useful = jnp.where(power > 0, variance / power, 0).mean() < _NOISIEST
    filled = useful & live & seen.any(axis=(0, 1))
    return jnp.where(filled, estimate, values), jnp.where(useful, jnp.sqrt(variance), jnp.nan)
