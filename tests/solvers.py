"""Every solver and metric as a function of one small array, for the tests that cover them all."""

import contextlib
import functools

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

import jaxtoss
from jaxtoss import baselines, hsi, metrics, prox, video
from jaxtoss.models import Blur, Component, Data, Gradient, Model, Patches, Penalty, Poisson, Split

# Wide enough for the tracked singular vectors, whose program holds the dense path too.
CUBE = np.random.default_rng(0).random((40, 36, 8), np.float32)
CLIP = np.random.default_rng(0).integers(0, 256, (19, 24, 32, 3), np.uint8)
MANY_BANDS = jax.ShapeDtypeStruct((100, 90, 224), np.float32)
RAMP = np.vander(np.linspace(0, 1, len(CLIP), dtype=np.float32), 2)


def declared(cube):
    """A model with an iterative linear step, a mask, and a function that closes over the data."""
    blur = Blur(np.ones((3, 3), np.float32) / 9)
    data = [Data(cube, blur, mask=cube > 0.1), Data(cube[::2], lambda x: (x * cube)[::2])]
    edges = Penalty(0.1, prox.prox_l21, Gradient((0, 1, 2), stacked=True), "residual")
    return Model(data, [edges], Split(rank=2, orthogonal=True, refit=True)).solve()


def of_several_unknowns(cube):
    """A component, a split along two axes, one inside an operator, and weights by band."""
    inside = Split(rank=2, axis=0, residual=False, refit=True)
    penalties = [
        Penalty(0.1, prox.prox_log_sum, Patches(2, 1), "coefficients", split=inside),
        Penalty(cube[0, 0], prox.prox_l1, on="stripes"),
    ]
    split = Split(rank=2, axis=(0, 2), residual=False, refit=True)
    return Model(
        Poisson(cube), penalties, split, components=[Component("stripes", constant=0)]
    ).solve()


CALLS = {
    "a declared model": (declared, CUBE),
    "a model of several unknowns": (of_several_unknowns, CUBE),
    "hsi.model": (lambda x: hsi.model(x).solve(), CUBE),
    "split": (lambda x: jaxtoss.split(x, jaxtoss.principal_subspace(x, 2, center=True)), CUBE),
    "hsi.solve": (lambda x: hsi.solve(x, mask=x > 0.1, rank=2, refit=True), CUBE),
    "restore": (functools.partial(jaxtoss.restore, uncertainty=True), MANY_BANDS),
    "restore with a variance": (
        lambda x: jaxtoss.restore(x, band_axis=1, variance=x),
        CUBE[:20, :12].reshape(2, 10, 12, 8),
    ),
    "video.solve": (video.solve, CLIP),
    "video.solve at rank 2": (functools.partial(video.solve, basis=RAMP, refit=True), CLIP[..., 0]),
    "cube metrics": (lambda x: metrics.score_cube(x, x**2), CUBE),
    "background metrics": (lambda x: metrics.score_background(x[0], x[1]), CLIP),
    **{name: (method.solve, CUBE) for name, method in baselines.CUBE_METHODS.items()},
    **{
        f"{name} on video": (method.solve, CLIP)
        for name, method in baselines.VIDEO_METHODS.items()
        if name not in ("tlr-sstv", "tctv", "ssctv-rpca")  # They share LRTV's way onto video.
    },
}


def cases(names):
    """The names as parameters. Each trace of `restore` takes seconds."""
    slow = {"restore with a variance": pytest.mark.slow}
    return [pytest.param(name, marks=slow.get(name, ())) for name in names]


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@functools.cache
def sharded(name):
    """The call in a checked `shard_map`, and its argument. Tests share its trace, which is slow."""
    function, data = CALLS[name]
    mesh, spec = AbstractMesh((2, 2), ("data", "unused")), PartitionSpec("data")

    def on_device(x):
        return [leaf[None] for leaf in jax.tree.leaves(function(x[0]))]

    stack = jax.ShapeDtypeStruct((2, *data.shape), data.dtype, sharding=NamedSharding(mesh, spec))
    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec)), stack
