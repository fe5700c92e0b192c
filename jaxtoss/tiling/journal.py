"""The folder in which a Zarr output grows tile by tile, and from which a killed run resumes.

    OUT.zarr/jaxtoss-incomplete.json    what the run is: its inputs, settings and tile
    OUT.zarr/cube/, removed/, ...       the chunks, with no Zarr metadata
    OUT.zarr/done/ROW-COLUMN.npz        a tile's findings and its chunks' checksums

The finished store takes the folder's place. Beside an older store, which stays whole until then,
the folder is OUT.zarr.incomplete.
"""

import contextlib
import dataclasses
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.io.arrays.zarr_chunks import Chunks
from jaxtoss.io.staging import INCOMPLETE, is_incomplete
from jaxtoss.io.windows import extent
from jaxtoss.tiling.scene import Window
from jaxtoss.tiling.summary import Findings
from jaxtoss.tiling.tasks import Piece

VERSION = 1
_DONE = "done"
# Nothing is flushed, so after a power cut an entry may be there and its chunks not. The checksums
# tell. They are optional in version 1.
_CHECKSUMS = "crc32_"


@dataclasses.dataclass(frozen=True)
class TileJournal:
    """The finished tiles of one run. Every worker gets a copy, and writes to the same folder."""

    folder: Path
    record: dict[str, Any]
    chunks: dict[str, Chunks]

    def keep(self, restore: Callable[[Window, Tile], Piece], window: Window, tile: Tile) -> Piece:
        """Restore a tile and store it; what is returned has no blocks."""
        piece = restore(window, tile)
        if not (found := _record(self.folder)):
            raise ValueError(f"{self.folder} is gone, or a worker does not share its file system")
        if found != self.record:
            raise ValueError(f"another run has taken over {self.folder}")
        for name, block in piece.blocks.items():
            self.chunks[name].write(block, *tile.core)
        status, steps, arrays, noise, rank = piece.findings
        if noise is rank is None:  # A custom solve's lone tile has a model that this would lose.
            with _replacing(self._entry(tile)) as file:
                parts: Any = {"ended": [status, steps], "removed_energy": piece.removed_energy}
                for name, chunks in self.chunks.items():
                    parts[_CHECKSUMS + name] = chunks.checksums(*tile.core)
                np.savez_compressed(file, **parts | arrays)
        return piece._replace(blocks={})

    def finished(self, tile: Tile) -> Piece | None:
        """What `keep` returned for this tile in an earlier run, if all of it is still intact.

        Otherwise what is left of the tile is removed.
        """
        if piece := self._intact(tile):
            return piece
        self._entry(tile).unlink(missing_ok=True)
        for chunks in self.chunks.values():
            chunks.discard(*tile.core)
        return None

    def _intact(self, tile: Tile) -> Piece | None:
        try:
            with self._entry(tile).open("rb") as file, np.load(file) as entry:
                arrays = dict(entry)
            (status, steps), energy = arrays.pop("ended").tolist(), arrays.pop("removed_energy")
        except Exception:  # A damaged archive raises errors of many kinds.
            return None
        for name, chunks in self.chunks.items():
            sums = arrays.pop(_CHECKSUMS + name, None)
            if not chunks.intact(*tile.core, None if sums is None else sums.tolist()):
                return None
        return Piece({}, Findings(status, steps, arrays), energy)

    def deliver(self, sinks: Mapping[str, Any], tiles: list[Tile]) -> None:
        """Hand the finished cubes over: as they are to a new Zarr store, and else tile by tile."""
        for name, sink in sinks.items():
            if not (hasattr(sink, "adopt") and sink.adopt(self.chunks[name])):
                for tile in tiles:
                    sink.write(self.chunks[name].read(*tile.core), *tile.core)

    def _entry(self, tile: Tile) -> Path:
        return self.folder / _DONE / f"{tile.row.core.start}-{tile.column.core.start}.npz"


def earlier_tile(output: Path, identity: dict[str, str]) -> tuple[int, int] | None:
    """The tile of an unfinished run of the same `identity`, so that --tile need not be repeated."""
    record = _record(_folder(output))
    same = (record.get("version"), record.get("run")) == (VERSION, identity)
    return (record["tile"][0], record["tile"][1]) if same else None


@contextlib.contextmanager
def journal_of(
    output: Path,
    identity: dict[str, str],
    tiles: list[Tile],
    shape: tuple[int, ...],
    types: Mapping[str, np.dtype],
    overwrite: bool,
) -> Iterator[TileJournal]:
    """The journal of `output`, for cubes of `shape` and these `types`: an earlier one, or a new.

    `identity` names all that the values depend on. What a run of another identity or of other
    tiles has left is an error, or with `overwrite` is dropped. Publish the output inside the
    block: the folder goes at its end, unless it fails and there is something to resume from.
    """
    folder, cell = _folder(output), extent(tiles[0].core)
    grid = {"tile": list(extent(tiles[0].windows[0])), "chunk": list(cell)}
    record = {"version": VERSION, **grid, "run": identity}
    if (found := _record(folder)) != record:
        if is_incomplete(folder):
            if not overwrite:
                raise ValueError(
                    f"{folder} is an incomplete output of a run that differs in "
                    f"{_differences(found, record)}; pass --overwrite to start anew"
                )
            shutil.rmtree(folder / _DONE, ignore_errors=True)
            for part in filter(Path.is_dir, list(folder.iterdir())):
                shutil.rmtree(part)
        else:
            folder.mkdir()
        with _replacing(folder / INCOMPLETE) as file:
            file.write(json.dumps(record, indent=1).encode())
    (folder / _DONE).mkdir(exist_ok=True)
    chunks = {name: Chunks(folder / name, shape, dtype, cell) for name, dtype in types.items()}
    resumable = False
    try:
        yield TileJournal(folder, record, chunks)
    except BaseException:
        resumable = any(folder.glob(f"{_DONE}/*.npz"))
        raise
    finally:
        if not resumable and _record(folder) == record:
            shutil.rmtree(folder, ignore_errors=True)


def _folder(output: Path) -> Path:
    output = output.absolute()
    beside = output.with_name(f"{output.name}.incomplete")
    taken = os.path.lexists(output) and not is_incomplete(output)
    return beside if taken or is_incomplete(beside) else output


def _record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / INCOMPLETE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _differences(found: dict[str, Any], wanted: dict[str, Any]) -> str:
    if found.get("version") != VERSION:
        return "the version of its record"
    old, new = found.get("run", {}), wanted["run"]
    return ", ".join(name for name in old | new if old.get(name) != new.get(name)) or "--tile"


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears whole and at once; `io.atomic` would wait for the run's end."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    with draft.open("wb") as file:
        yield file
    draft.replace(path)
