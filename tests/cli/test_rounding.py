import numpy as np
import pytest

from jaxtoss import io
from tests.tiling import cheap


@pytest.mark.parametrize("flags", ["-o out.npy", "-o out.zarr --dark dark.npy --dtype uint16"])
def test_sparse_counts_are_kept_and_warned_of(run, flags):
    counts = np.random.default_rng(0).poisson(0.05, (48, 48, 8)).astype("u2")
    np.save("in.npy", counts)
    np.save("dark.npy", np.zeros(8))
    line = "restore in.npy --method pca --set rank=1"
    assert "--dtype float32" in run(f"{line} {flags}").err
    assert "--dtype" not in run(f"{line} -o exact.npy --dtype float32").err
    result, exact = io.read_cube(flags.split()[1]).data, np.load("exact.npy")
    assert result.dtype == "u2"
    np.testing.assert_allclose(result.sum((0, 1)), exact.sum((0, 1)), atol=1.01)


def test_ordinary_counts_get_no_warning(run):
    np.save("in.npy", cheap.scene((20, 20, 5)))
    assert "rounding" not in run("restore in.npy -o out.npy --method pca --set rank=1").err
