"""The chunks of a Zarr array without its metadata, which many processes can write at once.

No reader takes such a folder for an array, as it would a store in which chunks are still missing.
"""

import dataclasses
import itertools
import math
import os
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, MemoryStore, StorePath

from jaxtoss.io.windows import ALL

# Few enough that a viewer of one band does not unpack them all.
_CHUNK_ENTRIES = 1 << 20
_COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
# Where Blosc's header states the packed size. Its decoder trusts that, and would read past a cut.
_PACKED_SIZE = slice(12, 16)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """A cube of (height, width, bands), stored bands first in chunks that are `cell` in the image.

    Windows that begin and end between cells can be written at the same time.
    """

    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    cell: tuple[int, ...]

    @property
    def _layout(self) -> dict[str, Any]:
        height, width, bands = self.shape
        depth = math.ceil(bands / math.ceil(bands * math.prod(self.cell) / _CHUNK_ENTRIES))
        shapes = {"shape": (bands, height, width), "chunks": (depth, *self.cell)}
        return shapes | {"dtype": self.dtype, "compressors": _COMPRESSOR, "zarr_format": 2}

    def _array(self, store: LocalStore) -> Any:
        metadata: Any = zarr.create_array(MemoryStore(), **self._layout).metadata
        # With every chunk written, one that is absent is known to be lost.
        config: Any = {"write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(metadata, StorePath(store), config))

    def write(self, block: Any, rows: slice = ALL, columns: slice = ALL) -> None:
        """Store all the bands of a window."""
        self._array(LocalStore(self.folder))[:, rows, columns] = block.transpose(2, 0, 1)

    def read(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """All the bands of a window."""
        if not self.has(rows, columns):
            raise ValueError(f"chunks have gone from {self.folder}; run the command again")
        return self._array(LocalStore(self.folder))[:, rows, columns].transpose(1, 2, 0)

    def has(self, rows: slice = ALL, columns: slice = ALL) -> bool:
        """Whether every chunk of a window has been written."""
        return all(map(Path.is_file, self._files(rows, columns)))

    def checksums(self, rows: slice = ALL, columns: slice = ALL) -> list[int]:
        """The CRC-32 of each chunk of a window, as it is stored."""
        return [zlib.crc32(file.read_bytes()) for file in self._files(rows, columns)]

    def intact(self, rows: slice, columns: slice, checksums: list[int] | None) -> bool:
        """Whether a window's chunks have these `checksums`, or with none, are whole and unpack."""
        try:
            if checksums is not None:
                return self.checksums(rows, columns) == checksums
            for packed in map(Path.read_bytes, self._files(rows, columns)):
                if not packed or int.from_bytes(packed[_PACKED_SIZE], "little") != len(packed):
                    return False
            self.read(rows, columns)
        except (OSError, ValueError, RuntimeError, SystemError):  # The last two are Blosc's.
            return False
        return True

    def discard(self, rows: slice, columns: slice) -> None:
        """Remove a window's chunks. Zarr may unpack an old chunk in order to write over it."""
        for file in self._files(rows, columns):
            file.unlink(missing_ok=True)

    def _files(self, rows: slice, columns: slice) -> list[Path]:
        return [self.folder / name for name in self._names(rows, columns)]

    def _names(self, rows: slice = ALL, columns: slice = ALL) -> list[str]:
        layout = self._layout
        axes = zip((ALL, rows, columns), layout["shape"], layout["chunks"], strict=True)
        spans = ((range(n)[part], size) for part, n, size in axes)
        indices = (range(span.start // size, math.ceil(span.stop / size)) for span, size in spans)
        return [".".join(map(str, index)) for index in itertools.product(*indices)]

    def become(self, array: Any) -> None:
        """Make these the values of `array`, of a local store, without unpacking them.

        They are linked and not moved, so that nothing is lost if that store is given up.
        """
        own = {"fill_value": array.metadata.fill_value, "attributes": dict(array.attrs)}
        zarr.create_array(array.store, name=array.path, overwrite=True, **own, **self._layout)
        for name in self._names():
            source, target = self.folder / name, array.store.root / array.path / name
            try:
                os.link(source, target)
            except OSError:  # Some file systems have no hard links.
                shutil.copyfile(source, target)
