import numpy as np
from PIL import Image

from experiments.background_quality import f_measure
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss.video.auto import grid

RANDOM = np.random.default_rng(0).random


def test_small_systems_match_numpy():
    roots, right = RANDOM((5, 3, 3)), RANDOM((5, 3, 2))
    matrices = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(3)
    solved = solve_positive(matrices.transpose(1, 2, 0), right.transpose(1, 2, 0))
    expected = np.linalg.solve(matrices, right)
    np.testing.assert_allclose(solved.transpose(2, 0, 1), expected, atol=1e-4)


def test_thumbnails_are_area_means_when_cells_split_pixels():
    video = (255 * RANDOM((1, 101, 131, 2))).astype(np.uint8)
    small = grid.thumbnails(video, np.dtype(np.float32))
    rows, columns = small.shape[2:]
    strips = video[0].repeat(rows, 0).reshape(rows, 101, 131, 2).mean(1)
    expected = strips.repeat(columns, 1).reshape(rows, columns, 131, 2).mean(2)
    np.testing.assert_allclose(small[0], expected.transpose(2, 0, 1), rtol=1e-4)


def test_enlarging_matches_pillow():
    image = RANDOM((8, 12)).astype(np.float32)
    expected = Image.fromarray(image).resize((31, 19), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(grid.enlarge(image, (19, 31)), expected, atol=1e-5)


def test_the_f_measure_counts_shadow_as_background_and_skips_unscored_pixels():
    labels = np.array([255, 255, 255, 0, 50, 85, 170])
    found = np.array([1, 1, 0, 0, 1, 1, 1], bool)
    assert f_measure(found, labels) == 2 / 3
