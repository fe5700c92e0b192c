"""Finished members, one JSON line each, so that a killed sweep goes on where it stopped."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from jaxtoss.io.text import to_json

Record = dict[str, Any]
VERSION = 1
_INPUT = ("scene", "case", "shape", "digest")


def key_of(member: Record) -> str:
    """A name for the solve of this input by this release, method, source code and weights."""
    method = member["method"] + member.get("source", "")
    return _digest(member["release"], method, *_problem(member))


def _problem(member: Record) -> tuple[Record, Record]:
    # 100 and 100.0 are one weight, and the order of the grid's axes does not matter.
    weights = {name: float(value) for name, value in member["weights"].items()}
    return {name: member[name] for name in _INPUT}, weights


def _digest(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:24]


class SweepJournal:
    """Lines are only ever added; one that a kill cut short is passed over.

    With no path it is kept in memory, as on every host but the first.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._by_key: dict[str, Record] = {}
        self._of_any_release: dict[str, Record] = {}
        lines = path.read_bytes() if path and path.exists() else b""
        self._torn = bool(lines) and not lines.endswith(b"\n")
        for line in lines.splitlines():
            with contextlib.suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError):
                record = json.loads(line)
                if (version := record["version"]) != VERSION:
                    raise ValueError(
                        f"{path} has version {version!r}, but only {VERSION} can be read"
                    )
                self._index(record)

    def find(self, member: Record, any_release: bool) -> Record | None:
        """The member's record, if it has finished."""
        found = self._by_key.get(key_of(member))
        if found is None and any_release:
            return self._of_any_release.get(_digest(member["method"], *_problem(member)))
        return found

    def add(self, members: list[Record]) -> None:
        """Keep members that have their scores, status and steps."""
        records = [{"key": key_of(member), **member} for member in members]
        lines = ["".join(map(str.strip, to_json(one, VERSION).split("\n"))) for one in records]
        if self._path:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" * self._torn + "".join(f"{line}\n" for line in lines))
        self._torn = False
        for record in records:
            self._index(record)

    def _index(self, record: Record) -> None:
        self._by_key[record["key"]] = record
        if "source" not in record:  # A user's function may have the name of a method of ours.
            self._of_any_release[_digest(record["method"], *_problem(record))] = record
