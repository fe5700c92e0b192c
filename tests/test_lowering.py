"""Everything lowers for accelerators. Nothing here runs on one."""

import jax
import pytest

import jaxtoss
from jaxtoss import hsi, metrics
from tests.solvers import CLIP, CUBE, sharded, strictly


def swept(cube):
    grid = {"low_rank": [10, 100], "sparse": [0.1, 0.2]}
    return jaxtoss.sweep(hsi.solve, [cube], grid, metrics.mpsnr, reference=cube, chunk=2).scores


def assert_it_lowers(function, data):
    text = jax.export.export(function, platforms=["cuda", "tpu"])(data).mlir_module()
    assert "stablehlo.while" in text
    assert "lapack" not in text
    assert "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("name", ["video.solve", "restore", "restore with a variance"])
def test_it_lowers_for_cuda_and_tpu_in_a_shard_map(name):
    with strictly():
        assert_it_lowers(*sharded(name))


# JAX's own SVD for a TPU, which a refit of `hsi.solve` takes, fails in a checked `shard_map`.
@pytest.mark.parametrize(
    ("function", "data"),
    [(hsi.solve, CUBE), (jaxtoss.background, CLIP[:12]), (swept, CUBE)],
    ids=["hsi.solve", "background", "sweep"],
)
def test_it_lowers_for_cuda_and_tpu(function, data):
    assert_it_lowers(jax.jit(lambda x: jax.tree.leaves(function(x))), data)
