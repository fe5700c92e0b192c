"""The ways round a CPU stay on the CPU, and what accelerators get instead gives the same."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtoss
from jaxtoss import baselines, differences, hsi, prox, video
from jaxtoss._numerics import selection
from jaxtoss.hsi import shrinkage
from jaxtoss.models import Data, Model
from tests.solvers import CALLS, CLIP, CUBE


def lowered(function, data, platform):
    traced = jax.jit(lambda x: jax.tree.leaves(function(x))).trace(data)
    return traced.lower(lowering_platforms=(platform,)).as_text()


def branches(text):
    """How many choices are left to run time. That of a platform is on a constant."""
    return text.count("}, {\n") - len(re.findall(r'"stablehlo.case"\(%c(_\d+)?\)', text))


# The driver has two loops: the steps, and their replay after a failure. The robust methods have
# a branch for each decomposition that can be skipped, and a declared model one for measuring.
# With a loss other than squares, that model also searches once for its first penalty.
@pytest.mark.parametrize(
    ("name", "loops", "choices"),
    [
        ("video.solve", 2, 0),
        ("cube metrics", 0, 0),
        ("tnn", 2, 1),
        ("tctv", 3, 2),
        ("ssctv-rpca", 2, 1),
        ("lrtv on video", 2, 1),
        ("mean on video", 2, 0),
        ("median on video", 2, 0),
        ("labgen-p on video", 2, 0),
        ("dmd on video", 2, 0),
    ],
)
def test_cuda_gets_no_serial_loop_and_no_dummy_branch(name, loops, choices):
    text = lowered(*CALLS[name], "cuda")
    assert (text.count("stablehlo.while"), branches(text)) == (loops, choices)


def test_the_cpu_does_get_them():
    text = lowered(*CALLS["video.solve"], "cpu")
    assert text.count("stablehlo.while") > 2
    assert branches(text) > 0


def test_cuda_decomposes_the_cube_models_slices_as_one_batch():
    text = lowered(hsi.solve, CUBE, "cuda")
    operands = set(re.findall(r"@cusolver_syevd\w*\(.*?: \(tensor<((?:\d+x)+)", text))
    assert operands == {"8x8x", "5x16x16x", "5x36x36x"}  # The subspace; tracked and dense slices.
    assert branches(text) == 2  # Few or many slices survive; some are crowded or none.


def test_the_precision_of_products_can_be_chosen():
    assert "HIGHEST" in lowered(*CALLS["video.solve"], "cuda")
    with jax.default_matmul_precision("bfloat16"):
        for name in ("video.solve", "hsi.model"):
            assert "HIGHEST" not in lowered(*CALLS[name], "cuda")


def shrink(x):
    guess = shrinkage.first_guess(x.shape, x.dtype)
    return shrinkage.map_singular_values(x, lambda s: prox.prox_l1(s, 0.1), guess)[0]


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda x: selection.median.__wrapped__(x, where=x > 40), CLIP),
        (lambda x: baselines.VIDEO_METHODS["mean"].solve(x).background, CLIP),
        (
            lambda x: baselines.VIDEO_METHODS["labgen-p"].solve(x // 64, {"frames": 5}).background,
            CLIP[:7, :3, :4],
        ),
        (lambda x: differences.solve(x, (0, 1, 2), periodic=False), CUBE),
        (shrink, CUBE.T[:2]),
    ],
    ids=["median", "mean", "labgen-p", "differences", "shrinkage"],
)
def test_the_accelerators_branch_gives_what_the_cpus_does(function, data, monkeypatch):
    expected = jax.jit(lambda x: function(x))(data)
    taken = []
    monkeypatch.setattr(
        lax, "platform_dependent", lambda *xs, cpu, default: taken.append(1) or default(*xs)
    )
    # A setting that changes nothing here, but makes every inner `jit` trace again.
    with jax.default_matmul_precision("float32"):
        found = jax.jit(lambda x: function(x))(data)
    assert taken
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, stop: hsi.solve(x, mask=x * 0 + 1, basis=x[0, 0], driver=stop),
        lambda x, stop: video.solve(x, driver=stop),
        lambda x, stop: baselines.CUBE_METHODS["tnn"].solve(x, driver=stop),
        lambda x, stop: Model(Data(x, mask=x > 0)).solve(driver=stop),
        lambda x, stop: jaxtoss.sweep(jnp.sum, x, data_axis=0, report=stop),
    ],
    ids=["hsi.solve", "video.solve", "baseline", "model", "sweep"],
)
def test_an_eager_call_leaves_the_data_on_its_device(call, monkeypatch):
    """A CPU shares its memory with the host, so JAX's own transfer guard sees nothing here."""
    x, seen = jnp.asarray(CUBE[:3, :4]), []

    def watched(function):
        def wrapper(*arguments, **keywords):
            seen.extend(a.size for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array))
            return function(*arguments, **keywords)

        return wrapper

    for name in ("asarray", "asanyarray", "array", "stack", "isfinite", "isin", "all", "min"):
        monkeypatch.setattr(np, name, watched(getattr(np, name)))
    np.asarray(x[0, 0, 0])
    call(x, lambda problem: None)
    assert 1 <= max(seen) < x.shape[-1]
