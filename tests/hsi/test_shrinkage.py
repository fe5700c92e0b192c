import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxtoss import prox
from jaxtoss.hsi import shrinkage
from tests.numpy_admm import shrink_tensor

SHAPE = (4, 45, 37)


@jax.jit
def tracked(x, tau):
    def shrink(values):
        return prox.log_shrink(values, tau)

    def one(guess, _):
        return shrinkage.map_singular_values(x, shrink, guess)[::-1]

    return jax.lax.scan(one, shrinkage.first_guess(x.shape, x.dtype), length=3)[1][-1]


def dense(x, tau):
    return np.moveaxis(shrink_tensor(np.moveaxis(x, 0, 2), tau), 2, 0)


def low_rank_plus_noise():
    rng = np.random.default_rng(0)
    return rng.normal(size=(4, 45, 1)) @ rng.normal(size=(4, 1, 37)) + 0.1 * rng.normal(size=SHAPE)


def test_few_and_many_survivors_in_one_batch_match_dense_svds(x64):
    x, taus = low_rank_plus_noise(), np.array([30.0, 2.0, 0.1])
    for tau, found in zip(taus, jax.vmap(tracked, (None, 0))(x, taus), strict=True):
        assert_allclose(found, dense(x, tau), atol=1e-5)


def test_gradient_matches_finite_differences_of_dense_svds(x64):
    x, h = low_rank_plus_noise(), 1e-6
    direction, probe = np.random.default_rng(1).normal(size=(2, *SHAPE))
    gradient = jax.jit(jax.grad(lambda x, tau: (tracked(x, tau) * probe).sum(), (0, 1)))
    for tau in (30.0, 0.1):
        dx, dtau = gradient(x, tau)
        change = dense(x + h * direction, tau + h) - dense(x - h * direction, tau - h)
        assert_allclose(np.vdot(dx, direction) + dtau, np.vdot(change, probe) / (2 * h), rtol=1e-4)
    assert all(np.isfinite(g).all() for g in gradient(0 * x, 1.0))
