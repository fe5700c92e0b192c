import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtoss import tsvd


def circular_product(a, b):
    """The t-product by its definition."""
    depth = a.shape[2]
    faces = [sum(a[..., j] @ b[..., (k - j) % depth] for j in range(depth)) for k in range(depth)]
    return np.stack(faces, axis=2)


def test_product_convolves_the_tubes():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, 2, 4)), rng.normal(size=(2, 5, 4))
    assert_allclose(jax.jit(tsvd.product)(a, b), circular_product(a, b), atol=1e-5)


@pytest.mark.parametrize("shape", [(5, 3, 4), (3, 5, 7)], ids=["even", "odd"])
def test_factors_are_orthogonal_and_rebuild_the_tensor(shape):
    x = np.random.default_rng(1).normal(size=shape)
    u, s, v = (np.asarray(factor) for factor in jax.jit(tsvd.tsvd)(x))
    ut, vt = np.asarray(tsvd.transpose(u)), np.asarray(tsvd.transpose(v))
    assert_allclose(circular_product(circular_product(u, s), vt), x, atol=1e-5)
    identity = np.eye(3)[..., None] * (np.arange(shape[2]) == 0)
    assert_allclose(circular_product(ut, u), identity, atol=1e-5)
    assert_allclose(circular_product(vt, v), identity, atol=1e-5)
    assert not (s * (1 - np.eye(3))[..., None]).any()


@pytest.mark.parametrize("depth", [1, 6, 513])
def test_planes_are_the_real_fft(depth):
    x = np.random.default_rng(2).normal(size=(2, 3, depth))
    planes = jax.jit(tsvd.to_planes)(x)
    assert_allclose(tsvd.combine(planes), np.moveaxis(np.fft.rfft(x), 2, 0), atol=1e-4)
    assert_allclose(jax.jit(tsvd.from_planes, static_argnums=1)(planes, depth), x, atol=1e-5)


@pytest.mark.parametrize("transform", ["dft", "dct"])
def test_factors_of_order_four_rebuild_the_tensor(transform):
    @jax.jit
    def rebuilt(x):
        u, s, v = tsvd.tsvd(x, transform=transform)
        scaled = tsvd.product(u, s, transform=transform)
        return tsvd.product(scaled, tsvd.transpose(v, transform=transform), transform=transform)

    x = np.random.default_rng(3).normal(size=(3, 2, 4, 6))
    assert_allclose(rebuilt(x), x, atol=1e-5)


@pytest.mark.parametrize(
    ("transform", "message"),
    [("fft", "must be"), (np.eye(3), "for each tube axis"), (np.tri(4), "orthogonal")],
)
def test_a_bad_transform_is_refused(transform, message):
    with pytest.raises(ValueError, match=message):
        tsvd.singular_values(np.ones((2, 2, 4)), transform=transform)
