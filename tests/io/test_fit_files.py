import jax
import numpy as np
import pytest

import jaxtoss
from jaxtoss import io
from tests.tiling import cheap

WAVELENGTHS = np.arange(400.0, 460, 10)


@pytest.fixture(scope="module")
def fit():
    cube = np.float32(cheap.mixture((30, 30, 6)))
    cube[..., 2], cube[..., 4] = np.nan, 7
    return jaxtoss.fit(cube)


@pytest.fixture
def file(fit, tmp_path):
    io.write_fit(tmp_path / "campaign.fit", fit, WAVELENGTHS)
    return tmp_path / "campaign.fit"


def test_a_fit_comes_back_as_it_was(fit, file):
    read = io.read_fit(file, bands=6, wavelengths=WAVELENGTHS + 0.05)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), read, fit)
    with np.load(file, allow_pickle=False) as archive:
        assert archive["version"] == 1 and {"noise.growth.dark", "bands.factors"} < {*archive}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"version": None}, "no saved fit"),
        ({"bands.mean": None}, "no bands.mean"),
        ({"bands.factors": np.ones((5, 2), "f4")}, r"bands.factors is float32 of \(5, 2\)"),
        ({"noise.band_correlation": np.ones(6, "f4")}, "damaged: noise.band_correlation"),
        ({"rank": "two"}, "damaged: rank"),
        ({"units.span": np.full(6, np.nan)}, "units.span holds NaN"),
        ({"units.span": np.array([None] * 6)}, "allow_pickle"),
        ({"wavelengths": WAVELENGTHS + 3}, "band 0 is at 403, and the cube's at 400"),
    ],
)
def test_a_wrong_file_is_a_clear_error(file, changes, cause):
    with np.load(file) as archive:
        arrays = {name: v for name, v in (dict(archive) | changes).items() if v is not None}
    np.savez(wrong := file.with_suffix(".npz"), **arrays)
    with pytest.raises(ValueError, match=f"campaign.npz.*{cause}"):
        io.read_fit(wrong, wavelengths=WAVELENGTHS)


def test_other_bands_and_a_cut_file(fit, file):
    with pytest.raises(ValueError, match="of 6 bands, and the cube has 7"):
        io.read_fit(file, bands=7)
    with pytest.raises(ValueError, match="expected 6 wavelengths"):
        io.write_fit(file, fit, [1, 2])
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        io.read_fit(file)
