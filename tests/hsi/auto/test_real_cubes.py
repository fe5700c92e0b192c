"""`restore` on real data."""

import numpy as np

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
