"""Measure the manual's tables, and write them into its pages.

A page names a table in a comment above it, as `<!-- measured: NAME ... -->`. Several names join
their rows. The comment also gets a hash of the code that measured it. Finished measurements are
kept in `runs/measured/` under that hash, so the same command resumes, and changed code starts anew.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib.metadata import version
from pathlib import Path

from jaxtoss import io

ROOT = Path(__file__).parents[1]
FORMAT = 1
_CODE = (
    "jaxtoss/**/*.py",
    "experiments/**/*.py",
    "experiments/**/*.toml",
    "experiments/paper/measured/*small/*.json",
)
_MARKED = re.compile(r"^<!-- measured: ([\w .-]+?)(?:; code (\w+))? -->\n\n(?:\|.*\n)+", re.M)

Measure = Callable[[str, Path, Path], dict[str, str]]
"""From a measurement's name, the data and a folder for unfinished work, to its tables by name."""


def code_hash(root: Path = ROOT) -> str:
    """Of the files that a figure can depend on."""
    digest = hashlib.sha256()
    for path in sorted(path for pattern in _CODE for path in root.glob(pattern)):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:8]


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def marks(root: Path = ROOT) -> dict[str, str]:
    """The name of each table in the manual, and the hash of the code that measured it."""
    found = (mark for page in pages(root) for mark in _MARKED.findall(page.read_text("utf-8")))
    return {name: code for names, code in found for name in names.split()}


def filled(page: str, tables: Mapping[str, str], code: str) -> str:
    """The text of a page, with each table replaced of which `tables` has all the parts."""

    def replacement(mark: re.Match[str]) -> str:
        if not all(name in tables for name in mark[1].split()):
            return mark[0]
        first, *others = (tables[name].splitlines() for name in mark[1].split())
        lines = first + [row for other in others for row in other[2:]]
        return "\n".join([f"<!-- measured: {mark[1]}; code {code} -->", "", *lines, ""])

    return _MARKED.sub(replacement, page)


def update(
    measure: Measure, names: Sequence[str], data: Path, workers: int, again: bool, root: Path = ROOT
) -> list[str]:
    """Measure what is not yet known of `names`, and fill the pages. It returns the failures."""
    code, failed = code_hash(root), []
    folder = root / "runs/measured" / f"{code}-{_inputs_hash(data)}"
    folder.mkdir(parents=True, exist_ok=True)
    records = {name: folder / f"{name}.json" for name in names}
    # A process each, so that none inherits another's compilations or memory.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, spawn, max_tasks_per_child=1) as pool:
        running = {
            pool.submit(_record, measure, name, data, record): name
            for name, record in records.items()
            if again or not record.exists()
        }
        for name in (name for name in names if name not in running.values()):
            print(f"\n{name}, from an earlier run of this code:\n\n{_shown(records[name])}")
        try:
            for done in as_completed(running):
                name = running[done]
                if error := done.exception():
                    print(f"\n{name} failed: {error.__cause__ or error!r}", file=sys.stderr)
                    failed.append(name)
                else:
                    print(
                        f"\n{name}, {done.result():.0f} s:\n\n{_shown(records[name])}", flush=True
                    )
        finally:
            pool.shutdown(cancel_futures=True)
    if code_hash(root) != code:
        raise RuntimeError("the code changed while it was measured, so no page was written")
    tables = {name: text for path in folder.glob("*.json") for name, text in _read(path).items()}
    for page in pages(root):
        if (text := filled(page.read_text("utf-8"), tables, code)) != page.read_text("utf-8"):
            with io.atomic(page) as draft:
                draft.write_text(text, encoding="utf-8")
    return failed


def main(measure: Measure, usual: Sequence[str], workers: int, others: Sequence[str] = ()) -> None:
    """The command line. The `others` are measured only by name."""
    parser = argparse.ArgumentParser(description="Measure tables, and write them into the manual.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join([*usual, *others])}")
    add_data(parser)
    parser.add_argument("--again", action="store_true", help="measure finished tables anew")
    arguments = parser.parse_args()
    for name in set(arguments.names) - {*usual, *others}:
        parser.error(f"there is no measurement {name!r}")
    names, data = arguments.names or usual, arguments.data.resolve()
    if workers > 1:  # The idle threads of one worker's BLAS would spin against the others.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        failed = update(measure, names, data, workers, arguments.again)
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
    if stale := [name for name, code in marks().items() if code != code_hash()]:
        print(f"\nThese tables of the manual are from other code: {', '.join(stale)}")
    sys.exit(f"error: could not measure {', '.join(failed)}" if failed else 0)


def add_data(parser: argparse.ArgumentParser) -> None:
    """Add `--data`, which must be a folder."""

    def folder(text: str) -> Path:
        if not text or not Path(text).is_dir():
            raise argparse.ArgumentTypeError(f"expected the folder of real data, got {text!r}")
        return Path(text)

    default = os.environ.get("JAXTOSS_DATA", "")
    parser.add_argument("--data", type=folder, default=default, help="by default JAXTOSS_DATA")


def _inputs_hash(data: Path) -> str:
    """Of what else a figure depends on: the data's files, by name and size, and two libraries."""
    files = sorted((str(path), path.stat().st_size) for path in data.rglob("*") if path.is_file())
    return hashlib.sha256(repr((files, version("jax"), version("numpy"))).encode()).hexdigest()[:8]


def _record(measure: Measure, name: str, data: Path, record: Path) -> float:
    began = time.perf_counter()
    io.write_json(record, {"tables": measure(name, data, record.with_suffix(""))}, FORMAT)
    return time.perf_counter() - began


def _read(record: Path) -> dict[str, str]:
    return json.loads(record.read_text(encoding="utf-8"))["tables"]


def _shown(record: Path) -> str:
    return "\n\n".join(_read(record).values())
