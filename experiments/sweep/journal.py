"""Finished members, one JSON line each, so that a killed sweep goes on where it stopped."""

import hashlib
import json
from pathlib import Path
from typing import Any

from jaxtoss.io.text import to_json

VERSION = 1


def key_of(*facts: Any) -> str:
    """A name for the member that these facts determine."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:24]


class Journal:
    """Records by key. Lines are only ever added; one that a kill cut short is passed over."""

    def __init__(self, path: Path) -> None:
        self._path, self.records = path, {}
        lines = path.read_bytes() if path.exists() else b""
        self._torn = bool(lines) and not lines.endswith(b"\n")
        for line in lines.splitlines():
            try:
                record = json.loads(line)
                key, version = record["key"], record["version"]
            except (ValueError, KeyError, TypeError):
                continue
            if version != VERSION:
                raise ValueError(f"{path} has version {version!r}, but only {VERSION} can be read")
            self.records[key] = record

    def add(self, records: list[dict[str, Any]]) -> None:
        """Keep records, each of which has a "key"."""
        lines = ["".join(map(str.strip, to_json(one, VERSION).split("\n"))) for one in records]
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" * self._torn + "".join(f"{line}\n" for line in lines))
        self._torn = False
        self.records |= {one["key"]: one for one in records}
