import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from jaxtoss import io, tiling
from jaxtoss._drawing import PALETTE
from jaxtoss.cli import report
from jaxtoss.cli.changes import Changes
from jaxtoss.hsi.auto import grid
from jaxtoss.tiling.scene import Block


def changes_of(before, after, tiles):
    changes, seen = Changes(before.shape), np.isfinite(before)
    for tile in tiles:
        block = Block(before[tile.core], seen[tile.core], np.zeros_like(seen)[tile.core])
        changes.add(block, after[tile.core], (tile.row.core.start, tile.column.core.start))
    return changes


def test_the_ranking_is_that_of_the_whole_cube_in_any_order():
    rng, sigma = np.random.default_rng(0), np.array([100, 1, 10, 3, 30.0])
    after = rng.integers(0, 999, (610, 70, 5)).astype("f4")
    before = np.float32(after + rng.normal(0, sigma * [1, 2, 1, 1.5, 0.5], after.shape))
    before[5, 5] = np.nan
    scores = np.nan_to_num(np.abs(before - after) / sigma)
    expected = [divmod(int(i), 70) for i in np.argsort(-scores.max(2), axis=None)[:6]]
    cells = np.pad(np.nan_to_num(np.abs(before - after)[..., 1]), ((0, 2), (0, 0)))
    tiles = grid.tiles(after.shape, (50, 50))
    for order in (tiles, tiles[::-1]):
        changes = changes_of(before, after, order)
        assert [pixel.place[:2] for pixel in changes.worst_pixels(sigma)] == expected
        assert [band.place[0] for band in changes.worst_bands(sigma)][:2] == [1, 3]
        assert len(changes.spectra) <= 30
        assert np.array_equal(changes.spectra[np.dot(expected[0], (70, 1))], after[expected[0]])
        shown = np.abs(np.subtract(*changes.pictures(1)))
        np.testing.assert_allclose(shown, cells.reshape(-1, 3, 70).max(1), atol=1e-3)


def reported(folder, before, after, kinds):
    """The summary of a report on blocks that are written straight to the sinks."""
    np.save(folder / "in.npy", before)
    written = np.zeros_like(kinds)
    sinks = {
        "cube": SimpleNamespace(dtype=after.dtype, write=lambda *_: None),
        "repairs": SimpleNamespace(write=lambda block, *at: written.__setitem__(at, block)),
    }
    with io.open_cube(folder / "in.npy") as reader:
        watched = report.watch(sinks, tiling.Scene(reader))
        for tile in grid.tiles(before.shape, (400, 400)):
            sinks["cube"].write(after[tile.core], *tile.core)
            sinks["repairs"].write(kinds[tile.core], *tile.core)
        summary = tiling.Summary(1, removed_rms=np.ones(before.shape[2]))
        report.write_restoration(folder / "report", watched, summary, {"input": Path("in.npy")})
    assert np.array_equal(written, kinds)
    return json.loads((folder / "report/summary.json").read_text())


@pytest.mark.parametrize("shape", [(1210, 830, 2), (40, 30, 1), (900, 1, 3)])
def test_one_change_and_one_repair_are_shown(tmp_path, shape, render_only):
    if shape[1] > 1:  # Only a table has figures of its own kind.
        render_only("repairs.png")
    after = np.ones(shape, "f4")
    before = after + np.random.default_rng(0).normal(0, 0.01, shape).astype("f4")
    kinds, place = np.zeros(shape, "u1"), (shape[0] - 9, shape[1] // 7, shape[2] - 1)
    before[place], kinds[place], kinds[3, :, 0] = 2, 2, 3
    summary = reported(tmp_path, before, after, kinds)
    assert tuple(summary["worst_pixels"][0][key] for key in ("row", "column", "band")) == place
    assert summary["worst_bands"][0]["band"] == place[2]
    assert summary["repairs"] == {"gap filled": 0, "impulse": 1, "dead line": shape[1], "stripe": 0}
    picture = io.read_image(tmp_path / "report/repairs.png")[..., :3]
    above_legend = picture[:-60].astype(float)
    shown = [(abs(above_legend - 255 * np.array(to_rgb(c))) < 2).all(2).sum() for c in PALETTE]
    assert shown[1] >= 9 and shown[2] >= 9 and shown[0] == shown[3] == 0


def test_a_cube_that_did_not_change(tmp_path):
    cube = np.ones((5, 6, 2), "f4")
    (tmp_path / "report").mkdir()
    (stale := tmp_path / "report/worst_bands.png").touch()
    summary = reported(tmp_path, cube, cube, np.zeros(cube.shape, "u1"))
    assert not stale.exists()
    assert summary["worst_pixels"] == summary["worst_bands"] == []


def test_a_method_with_no_noise_level(run, noisy, render_only):
    render_only("worst_bands.png")
    noisy[17, 2, 4] += 0.2
    np.save("in.npy", noisy)
    run("restore in.npy -o out.zarr --method pca --set rank=2 --report report")
    worst = json.loads(Path("report/summary.json").read_text())["worst_pixels"][0]
    change = (noisy - io.read_cube("out.zarr").data)[..., 4]
    score = pytest.approx(change[17, 2] / np.sqrt(np.mean(change**2)), 1e-3)
    assert worst == {"row": 17, "column": 2, "band": 4, "change": score}
    assert {"worst_pixels.png", "worst_bands.png"} < {p.name for p in Path("report").iterdir()}
