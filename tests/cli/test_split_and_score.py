import json

import numpy as np
import pytest
import scipy.io
from skimage.metrics import peak_signal_noise_ratio

from jaxtoss import io


def test_split_is_the_truncated_svd(run, refused, noisy):
    scipy.io.savemat("in.mat", {"x": noisy})
    run("split in.mat --axis 2 --rank 2 -o parts")
    u, s, vt = np.linalg.svd(noisy.reshape(-1, 10), full_matrices=False)
    names = ("dominant", "residual", "coefficients", "basis")
    dominant, residual, coefficients, basis = (np.load(f"parts/{name}.npy") for name in names)
    np.testing.assert_allclose(dominant.reshape(-1, 10), u[:, :2] * s[:2] @ vt[:2], atol=1e-5)
    np.testing.assert_allclose(coefficients @ basis.T + residual, noisy, atol=1e-5)
    assert "--overwrite" in refused("split in.mat -o parts")
    assert "axis 3" in refused("split in.mat --axis 3 -o other")
    assert "rank from 1 to 10" in refused("split in.mat --rank 11 -o other")


def test_split_of_any_order_with_a_uniform_subspace(run):
    x = np.random.default_rng(0).random((3, 4, 5, 2))
    np.save("x.npy", x)
    run("split x.npy --axis 0 --subspace uniform -o parts")
    np.testing.assert_allclose(np.load("parts/residual.npy"), x - x.mean(axis=0), atol=1e-6)


def test_cube_scores_do_not_depend_on_the_storage(run, refused, truth, noisy):
    expected = np.mean(
        [peak_signal_noise_ratio(t, n) for t, n in zip(truth.T, noisy.T, strict=True)]
    )
    np.save("truth.npy", truth)
    io.write_cube("truth.tif", truth * 65535, dtype="u2")
    io.write_cube("in.mat", noisy * 65535)
    for pair in ("truth.npy in.npy", "truth.tif in.mat", "truth.tif in.npy"):
        scores = json.loads(run(f"score {pair} --json").out)
        assert scores["mpsnr"] == pytest.approx(expected, abs=1e-3)
    np.save("small.npy", truth[1:])
    assert "(19, 24, 10)" in refused("score truth.npy small.npy")


def test_image_scores(run):
    io.write_image("a.png", np.full((8, 8, 3), 100))
    io.write_image("b.png", np.full((8, 8), 107))
    assert run("score a.png b.png").out.split()[:4] == ["AGE", "7.0000", "pEPs", "0.0000"]
