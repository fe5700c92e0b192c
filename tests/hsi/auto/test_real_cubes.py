"""`restore` on real data."""

import numpy as np
import pytest
from scipy.ndimage import label

import jaxtoss
from jaxtoss import restore


def test_a_band_that_bit_errors_would_invert_is_left_alone_and_named(data):
    from tensorly.datasets import load_indian_pines

    cube = np.float32(load_indian_pines()["tensor"])[:100, :80, :80]
    result = restore(cube)
    np.testing.assert_array_equal(result.clean[..., 0], cube[..., 0])
    assert result.check.describe() == [
        "the result was rougher than the input, or unlike it, in band 0"
    ]


def test_real_photons(data):
    from experiments import restore_quality as quality

    assert quality.photon_gain(data / "photons/eds.npz")[0] > 11.26  # The best tuned peer


def test_urban_against_the_peers(data):
    from experiments import restore_quality as quality

    cube = quality.load_cube(data, "urban")
    assert quality.score(quality.paper_case(4))(cube) > 28.38 + 0.4
    assert quality.score(quality.gaussian(0.1))(cube) > 35.57  # NGMeet
    assert quality.score(quality.striped)(cube) > quality.score(quality.bandwise)(cube) - 1
    assert jaxtoss.metrics.mpsnr(cube, quality.restored(cube)) > 45
    assert quality.line_kept(cube) > 80


@pytest.mark.parametrize("view", ["as it is", "transposed", "half the bands"])
@pytest.mark.parametrize(
    "name",
    ["abu-airport-4", "abu-beach-2", "abu-beach-4", "abu-urban-2", "abu-urban-4", "hydice"],
)
def test_labelled_targets_keep_their_spectra(data, name, view):
    with np.load(data / f"targets/{name}.npz") as file:
        cube, labels = np.float32(file["cube"]), file["labels"] > 0
    if view == "transposed":
        cube, labels = cube.swapaxes(0, 1), labels.T
    cube = cube[..., : cube.shape[2] // 2] if view == "half the bands" else cube
    removed, (objects, count) = np.asarray(restore(cube).removed), label(labels, np.ones((3, 3)))
    for k in range(1, count + 1):
        assert np.linalg.norm(removed[objects == k]) < 0.05 * np.linalg.norm(cube[objects == k])


def test_strong_raman_peaks_keep_their_height(data):
    def height(x):
        return x[..., 38:41].mean(2) - (x[..., 24:30].mean(2) + x[..., 62:68].mean(2)) / 2

    cube = np.float32(np.load(data / "noisy/raman_streamline.npy"))
    strong = height(cube) > 500
    assert strong.sum() > 100
    assert np.min(height(np.asarray(restore(cube).clean))[strong] / height(cube)[strong]) > 0.85


def test_the_fit_settles_on_dark_water_that_is_clipped(data):
    cube = jaxtoss.io.read_cube(data / "files/pavia.mat").data
    result = restore(cube)
    assert result.status == jaxtoss.Status.CONVERGED and result.check.passed
    removed = np.asarray(result.removed).std(axis=(0, 1)) / result.noise.sigma
    assert 0.7 < np.median(removed) < 1.1


@pytest.fixture(scope="module")
def slanted(data):
    """The input, the result and the repairs, in bands that hold little but slanted stripes."""
    cube = np.float32(np.load(data / "targets/abu-urban-2.npz")["cube"])
    result = restore(cube)
    return [np.asarray(x)[..., 143:148] for x in (cube, result.clean, result.repairs)]


def test_slanted_stripes_are_flagged_and_targets_leave_no_bright_ghost(slanted):
    cube, clean, repairs = slanted
    assert np.mean(repairs == jaxtoss.hsi.auto.Repair.STRIPE) > 0.5
    assert clean.max() < 1.5 * cube.max()


def test_the_strongest_slanted_stripes_go(slanted):
    cube, clean, _ = slanted
    assert np.std(clean) < 0.3 * np.std(cube)
