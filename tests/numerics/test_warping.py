import jax
import numpy as np
from scipy import ndimage

from jaxtoss._numerics import warping

HOMOGRAPHY = np.float32([[1.05, 0.1, -2], [-0.08, 0.97, 1.5], [1e-3, -2e-3, 1]])
IMAGE = np.random.default_rng(0).random((1, 20, 30), np.float32)
warp = jax.jit(warping.warp, static_argnames=("shape", "cubic"))


def test_bilinear_warping_matches_scipy():
    y, x = np.mgrid[:18, :25]
    across, down, depth = np.tensordot(HOMOGRAPHY, [x, y, np.ones_like(x)], 1)
    x, y = across / depth, down / depth
    picture, inside = warp(IMAGE, HOMOGRAPHY, (18, 25))
    expected = ndimage.map_coordinates(IMAGE[0], [y, x], order=1, mode="nearest")
    np.testing.assert_allclose(picture[0], expected, atol=1e-4)
    np.testing.assert_array_equal(inside, (abs(x - 14.5) < 15) & (abs(y - 9.5) < 10))


def test_the_cubic_goes_half_as_far_again_from_linear_as_catmull_rom():
    s, a = np.abs(np.arange(30)[:, None] + 0.3 - np.arange(30)), -0.5
    near, far = (a + 2) * s**3 - (a + 3) * s**2 + 1, a * (s**3 - 5 * s**2 + 8 * s - 4)
    kernel = 1.5 * np.where(s < 1, near, far) * (s < 2) - 0.5 * np.maximum(1 - s, 0)
    shift = np.float32([[1, 0, 0.3], [0, 1, 0], [0, 0, 1]])
    shifted = warp(IMAGE, shift, (20, 30), cubic=True)[0]
    np.testing.assert_allclose(shifted[..., 1:-2], (IMAGE @ kernel.T)[..., 1:-2], atol=1e-4)


def test_four_corners_give_the_homography_and_cofactors_its_inverse():
    @jax.jit
    def rebuilt(homography):
        corners = warping.project(homography, warping.corners((20, 30)))
        return warping.invert(warping.through_corners(corners, (20, 30)))

    product = np.asarray(rebuilt(HOMOGRAPHY)) @ HOMOGRAPHY
    np.testing.assert_allclose(product / product[2, 2], np.eye(3), atol=1e-4)
