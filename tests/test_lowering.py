"""Everything lowers for accelerators. Nothing here runs on one."""

import re

import jax
import numpy as np
import pytest

import jaxtoss
from jaxtoss import hsi, metrics
from tests.solvers import CUBE, cases, sharded, strictly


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
    return text


@pytest.mark.parametrize("name", cases(["video.solve", "restore", "restore with a variance"]))
def test_it_lowers_for_cuda_and_tpu_in_a_shard_map(name):
    with strictly():
        assert_it_lowers(*sharded(name))


# JAX's own SVD for a TPU, which a refit of `hsi.solve` takes, fails in a checked `shard_map`.
@pytest.mark.parametrize("function", [hsi.solve, swept])
def test_it_lowers_for_cuda_and_tpu(function):
    assert_it_lowers(jax.jit(lambda x: jax.tree.leaves(function(x))), CUBE)


def test_background_lowers_and_no_value_holds_the_whole_clip_as_floats():
    clip = jax.ShapeDtypeStruct((50, 480, 640, 3), np.uint8)
    text = assert_it_lowers(jax.jit(lambda x: jax.tree.leaves(jaxtoss.background(x))), clip)
    assert "50x480x640x3xui8" in text
    floats = re.findall(r"tensor<([\dx]+)xf32>", text)
    assert max(np.prod([int(n) for n in shape.split("x")]) for shape in floats) < clip.size / 3
