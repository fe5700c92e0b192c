import numpy as np
import pytest
import spectral

from jaxtoss.baselines import mnf, pca
from tests.reference_cubes import formula_cubes

NOISY = formula_cubes()[1]


@pytest.mark.parametrize("rank", [1, 3])
def test_they_agree_with_spectral_python(rank):
    statistics = spectral.calc_stats(NOISY)
    by_pca = spectral.principal_components(statistics).denoise(NOISY, num=rank)
    by_mnf = spectral.mnf(statistics, spectral.noise_from_diffs(NOISY)).denoise(NOISY, num=rank)
    np.testing.assert_allclose(pca.solve(NOISY, pca.Weights(rank)).clean, by_pca, atol=1e-4)
    np.testing.assert_allclose(mnf.solve(NOISY, mnf.Weights(rank)).clean, by_mnf, atol=1e-4)


def test_a_constant_band_does_not_break_mnf():
    cube = NOISY.copy()
    cube[..., 2] = 0.5
    np.testing.assert_allclose(mnf.solve(cube, mnf.Weights(8)).clean, cube, atol=1e-4)


def test_a_masked_array_is_refused_only_if_it_hides_an_entry():
    whole = np.ma.array(NOISY, mask=False)
    np.testing.assert_array_equal(pca.solve(whole).clean, pca.solve(NOISY).clean)
    with pytest.raises(ValueError, match="need every entry"):
        pca.solve(np.ma.masked_equal(NOISY, 0))
