"""Independent checks that the tests of both of the paper's models use."""

import cvxpy as cp
import jax
import numpy as np


def cvxpy_tv(variable, shape, axes, periodic=False):
    """The TV of a matrix variable that holds a tensor of `shape`, row by row."""
    index, flat = np.arange(np.prod(shape)).reshape(shape), cp.vec(variable, order="C")
    pairs = [(np.roll(index, -1, k), index) for k in axes]
    if not periodic:
        pairs = [(np.delete(index, 0, k), np.delete(index, -1, k)) for k in axes]
    return sum(cp.norm1(flat[after.ravel()] - flat[before.ravel()]) for after, before in pairs)


def assert_gradient_matches_differences(loss, arguments, rtol, h=1e-7):
    """Check the gradient in each leaf of `arguments` along a seeded direction."""
    point, tree = jax.tree.flatten(arguments)
    gradient = jax.jit(jax.grad(lambda leaves: loss(*tree.unflatten(leaves))))(point)
    rng = np.random.default_rng(0)
    for k, leaf in enumerate(point):
        direction = leaf * rng.normal(size=np.shape(leaf))
        ends = [[*point[:k], leaf + step * direction, *point[k + 1 :]] for step in (h, -h)]
        expected = (loss(*tree.unflatten(ends[0])) - loss(*tree.unflatten(ends[1]))) / (2 * h)
        assert abs(expected) > 1e-5, "a leaf without effect would pass whatever its gradient"
        np.testing.assert_allclose(np.vdot(gradient[k], direction), expected, rtol=rtol)
