"""Everything lowers for accelerators. Nothing here runs on one."""

import jax
import numpy as np
import pytest

import jaxtoss
from jaxtoss import hsi, metrics, video

# Wide enough for the tracked singular vectors, whose program holds the dense path too.
CUBE = jax.ShapeDtypeStruct((40, 36, 8), np.float32)
CLIP = jax.ShapeDtypeStruct((12, 24, 32, 3), np.uint8)


def swept(cube):
    grid = {"low_rank": [10, 100], "sparse": [0.1, 0.2]}
    return jaxtoss.sweep(hsi.solve, [cube], grid, metrics.mpsnr, reference=cube, chunk=2).scores


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (hsi.solve, CUBE),
        (video.solve, CLIP),
        (jaxtoss.restore, CUBE),
        (jaxtoss.restore, jax.ShapeDtypeStruct((100, 90, 224), np.float32)),
        (jaxtoss.background, CLIP),
        (swept, CUBE),
    ],
    ids=["hsi.solve", "video.solve", "restore", "many bands", "background", "sweep"],
)
def test_it_lowers_for_cuda_and_tpu(function, data):
    flat = jax.jit(lambda x: jax.tree.leaves(function(x)))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(data)
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert "lapack" not in text
    assert "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
