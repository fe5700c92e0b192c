"""The bias that the paper's noise leaves in an average, and its inverse.

With Gaussian noise of deviation σ, an entry x clipped to [0, 1] has the mean

    c(x) = r(x) − r(x − 1),    r(t) = t Φ(t/σ) + σ φ(t/σ).

Impulses of density d, before the noise or after it, make that (1 − d) c(x) + d/2.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import as_float
from jaxtoss.noise.additive import Case, check_range, paper_case

_KNOTS = 257  # Of the table that is inverted: it is then right to about 1e-5 for σ ≥ 0.1.


def debias(estimate: ArrayLike, case: int | Case) -> Array:
    """The x in [0, 1] whose mean under `corrupt(key, x, case)` is `estimate`, entry by entry.

    A method that averages, such as PCA, estimates that mean. A robust one is less biased, and
    does best with a part of this correction.

    >>> [round(x, 2) for x in debias(jnp.array([0.05, 0.25, 0.5]), case=1).tolist()]
    [0.0, 0.2, 0.5]
    """
    estimate, (variance, density) = as_float(estimate), paper_case(case)
    check_range("the impulse density", density, most=1)
    sigma = jnp.maximum(jnp.asarray(variance, estimate.dtype) ** 0.5, 1e-6)

    def ramp(t: Array) -> Array:
        return t * norm.cdf(t / sigma) + sigma * norm.pdf(t / sigma)

    x = jnp.linspace(0, 1, _KNOTS, dtype=estimate.dtype)
    return jnp.interp(estimate, (1 - density) * (ramp(x) - ramp(x - 1)) + density / 2, x)
