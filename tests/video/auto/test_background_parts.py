import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from experiments.background_quality import f_measure
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.components import without_small

RANDOM = np.random.default_rng(0).random


def test_small_systems_match_numpy():
    roots, right = RANDOM((5, 3, 3)), RANDOM((5, 3, 2))
    matrices = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(3)
    solved = solve_positive(matrices.transpose(1, 2, 0), right.transpose(1, 2, 0))
    expected = np.linalg.solve(matrices, right)
    np.testing.assert_allclose(solved.transpose(2, 0, 1), expected, atol=1e-4)


def test_thumbnails_are_area_means_when_cells_split_pixels():
    video = (255 * RANDOM((1, 101, 131, 2))).astype(np.uint8)
    small = grid.thumbnail(np.float32(video[0]).transpose(2, 0, 1))[None]
    rows, columns = small.shape[2:]
    strips = video[0].repeat(rows, 0).reshape(rows, 101, 131, 2).mean(1)
    expected = strips.repeat(columns, 1).reshape(rows, columns, 131, 2).mean(2)
    np.testing.assert_allclose(small[0], expected.transpose(2, 0, 1), rtol=1e-4)


@pytest.mark.parametrize(
    ("shape", "side"), [((450, 800, 32), 8.5), ((450, 800, 16), 4.2), ((240, 320, 3), 3)]
)
def test_few_frames_get_finer_cells_down_to_three_pixels(shape, side):
    np.testing.assert_allclose(np.divide(shape[:2], grid.grid_shape(*shape)), side, rtol=0.04)


def test_enlarging_matches_pillow():
    image = RANDOM((8, 12)).astype(np.float32)
    expected = Image.fromarray(image).resize((31, 19), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(grid.enlarge(image, (19, 31)), expected, atol=1e-5)


def test_the_f_measure_counts_shadow_as_background_and_skips_unscored_pixels():
    labels = np.array([255, 255, 255, 0, 50, 85, 170])
    found = np.array([1, 1, 0, 0, 1, 1, 1], bool)
    assert f_measure(found, labels) == 2 / 3


@pytest.mark.parametrize("density", [0, 0.2, 0.4, 0.6, 1])
def test_small_components_are_those_that_scipy_finds(density):
    mask = np.random.default_rng(1).random((40, 53)) < density
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    expected = mask & (np.bincount(labels.ravel())[labels] >= 7)
    np.testing.assert_array_equal(jax.jit(without_small)(mask, 7.0), expected)
