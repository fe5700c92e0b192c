from types import SimpleNamespace

import numpy as np
import pytest

from jaxtoss import io, tiling
from jaxtoss.hsi.auto import Check, Noise
from jaxtoss.hsi.auto.grid import spans
from jaxtoss.hsi.auto.law.noise import Growth
from jaxtoss.tiling.custom import mean_noise


def restored(folder, cube, tile, solve=None, metadata=None, **gaps):
    io.write_cube(folder / "in.img", cube, metadata)
    with (
        io.open_cube(folder / "in.img") as reader,
        io.create_cube(folder / "out.npy", cube.shape, cube.dtype) as output,
    ):
        summary = tiling.restore_tiles(tiling.Scene(reader, **gaps), output, tile, solve=solve)
    return np.load(folder / "out.npy"), summary


@pytest.mark.parametrize("tile", [None, (50, 64)])
def test_nodata_and_bad_bands_stay_out_of_the_fit_and_in_their_place(tmp_path, tile):
    cube = np.random.default_rng(0).integers(10, 99, (120, 150, 4)).astype(np.int16)
    cube[:70, :90], cube[..., 2], cube[100, 100, 0] = -9999, 5000, 0
    calls = []

    def add_one(cube, mask, **shared):
        calls.append((cube.shape, shared.get("noise"), mask.mean()))
        assert 10 <= cube[mask].min() <= cube.max() < 99
        clean = np.where(mask, cube + 1, 7)
        noise = Noise(np.ones(3), np.zeros((3, 3)), np.array([0, 50, 0]), np.full(3, 99))
        model = {"noise": noise, "rank": 1}
        return SimpleNamespace(clean=clean, status=0, steps=1, **model)

    metadata = io.Metadata(nodata=-9999, good_bands=(True, True, False, True))
    result, summary = restored(tmp_path, cube, tile, add_one, metadata, missing=0)
    expected = np.where(metadata.excluded(cube), cube, cube + 1)
    expected[100, 100, 0] = 7
    assert np.array_equal(result, expected) and np.allclose(summary.removed_rms, 1)
    assert {shape for shape, _, _ in calls} == {(*(tile or cube.shape[:2]), 3)}
    if tile:
        shared = [noise for _, noise, _ in calls if noise]
        assert all(noise is summary.noise for noise in shared)
        assert len(shared) < summary.tiles, "a tile of nothing but nodata is not solved"
        assert summary.noise.low.tolist() == [0, -np.inf, 0], "the cube goes below 50"
        assert min(seen for _, noise, seen in calls if not noise) > 0.5


@pytest.mark.parametrize("tile", [None, (50, 64)])
def test_error_bars_and_findings_are_joined_over_the_tiles(tmp_path, tile):
    cube = np.random.default_rng(0).uniform(1, 2, (120, 150, 3)).astype(np.float32)
    cube[40:80, 60:100, 1] = 5

    def solve(cube, mask, uncertainty=False, **shared):
        marked, none = cube == 5, np.zeros(3, bool)
        noise = Noise(np.ones(3), np.zeros((3, 3)), np.zeros(3), np.full(3, 9))
        check = Check(marked[..., 1], marked.any(axis=(0, 1)), none, none, none, cube[..., 0])
        model = {"noise": noise, "rank": 1}
        more = {
            "uncertainty": cube / 4 if uncertainty else None,
            "check": check,
            "constant": marked,
        }
        return SimpleNamespace(clean=cube, status=0, steps=1, **model, **more)

    np.save(tmp_path / "in.npy", cube)
    with (
        io.open_cube(tmp_path / "in.npy") as reader,
        io.create_cube(tmp_path / "out.npy", cube.shape, cube.dtype) as output,
        io.create_cube(tmp_path / "bars.npy", cube.shape, cube.dtype) as bars,
    ):
        summary = tiling.restore_tiles(
            tiling.Scene(reader), output, tile, solve=solve, uncertainty=bars
        )
    np.testing.assert_array_equal(np.load(tmp_path / "bars.npy"), cube / 4)
    np.testing.assert_array_equal(summary.check.returned, cube[..., 0])
    np.testing.assert_array_equal(summary.regions.pixels, cube[..., 1] == 5)
    assert summary.check.describe() == [
        "what was removed shows the scene in 1,600 pixels within rows 40-79, columns 60-99",
        "the mean moved in band 1",
    ]


def test_pooled_samples_keep_the_variance_function():
    def law(typical):
        variance = np.array([4 + 2 * typical])
        growth = Growth(
            np.zeros(1), np.array([typical]), np.array([[4, 2 * typical, 0]]) / variance
        )
        return Noise(variance**0.5, np.zeros((1, 3)), np.zeros(1), np.ones(1), growth)

    noise = mean_noise([law(10.0), law(1000.0)], np.zeros(1), np.ones(1))
    np.testing.assert_allclose([noise.read_noise, noise.gain], 2)


def test_tiled_is_as_good_as_whole(data, tmp_path):
    truth = np.load(data / "cubes/reno.npy") / 65535
    noisy = np.float32(truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape))
    errors = [
        (restored(tmp_path, noisy, tile)[0] - truth) ** 2 for tile in (truth.shape[:2], (96, 96))
    ]
    whole, tiled = (-10 * np.log10(error.mean(axis=(0, 1))).mean() for error in errors)
    assert tiled > whole - 0.15
    cut = spans(truth.shape[1], 96)[1].core.start
    near = [error[:, cut - 6 : cut + 6].mean() for error in errors]
    assert near[1] < 1.05 * near[0], "no worse at the seam"
