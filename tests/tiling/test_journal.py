import numpy as np
import pytest

from jaxtoss.hsi.auto import grid
from jaxtoss.tiling.journal import journal_of
from jaxtoss.tiling.summary import Findings
from jaxtoss.tiling.tasks import Piece

CUBE = np.random.default_rng(0).integers(0, 99, (50, 45, 3)).astype("i2")
TILES = grid.tiles(CUBE.shape, (40, 40))
DAMAGE = {
    "empty": lambda packed: b"",
    "cut": lambda packed: packed[:-5],
    "zeroed": lambda packed: bytes(len(packed)),
    "flipped": lambda packed: packed[:99] + bytes([packed[99] ^ 1]) + packed[100:],
}


def restore(window, tile):
    return Piece({"cube": CUBE[tile.core]}, Findings(0, 1, {}), np.ones(3))


@pytest.fixture
def journal(tmp_path):
    types = {"cube": CUBE.dtype}
    with journal_of(tmp_path / "out.zarr", {}, TILES, CUBE.shape, types, False) as journal:
        for tile in TILES:
            journal.keep(restore, None, tile)
        yield journal


def assert_only_the_last_is_done_again(journal, file, damage):
    file = journal.folder / file
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    pieces = [journal.finished(tile) for tile in TILES]
    assert pieces.pop() is None and all(p.findings == Findings(0, 1, {}) for p in pieces)
    journal.keep(restore, None, TILES[-1])
    assert journal.finished(TILES[-1]) and np.array_equal(journal.chunks["cube"].read(), CUBE)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["cube/0.1.1", "done/25-23.npz"])
def test_a_damaged_tile_is_solved_again(journal, file, damage):
    assert_only_the_last_is_done_again(journal, file, damage)


@pytest.mark.parametrize("damage", ["empty", "cut", "zeroed"])
def test_entries_without_checksums(journal, damage):
    for entry in journal.folder.glob("done/*.npz"):
        np.savez_compressed(entry, ended=[0, 1], removed_energy=np.ones(3))
    assert_only_the_last_is_done_again(journal, "cube/0.1.1", damage)
