"""A MkDocs hook: a reference page for each module of promised names, and one of the flags."""

import contextlib
import inspect
import io
import pkgutil
import re
from collections import defaultdict
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from jaxtoss import baselines
from jaxtoss.cli import parser

PROMISED = Path(__file__).parents[2] / "tests" / "public_api.txt"


def on_files(files: Files, config: MkDocsConfig) -> None:
    entries = []
    for module, text in ({"Flags": _flags()} | _pages()).items():
        files.append(File.generated(config, f"reference/{module}.md", content=text))
        entries.append({module: f"reference/{module}.md"})
    config.nav = [*(config.nav or []), {"Reference": entries}]


def _flags() -> str:
    """Each command's help."""
    sections = ["# Flags"]
    for command in ("restore", "background", "sweep", "split", "score", "demo"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            parser.build().parse_args([command, "--help"])
        sections += [f"## {command}", f"```text\n{text.getvalue()}```"]
    return "\n\n".join(sections)


def _pages() -> dict[str, str]:
    """Each module's page. What has several names is described under the shortest."""
    listed = re.findall(r"^jaxtoss\.[\w.]+", PROMISED.read_text("utf-8"), re.MULTILINE)
    names = {_in_module(name) for name in listed}
    described: dict[int, str] = {}
    blocks = defaultdict(list)
    for name in sorted(names, key=lambda name: (name.count("."), name.lower())):
        first = described.setdefault(id(pkgutil.resolve_name(name)), name)
        again = f"## `{name}`\n\nThe same as [`{first}`][{first}]."
        blocks[name.rpartition(".")[0]].append(_block(name) if first == name else again)
    blocks["jaxtoss.baselines"] += _baselines()
    return {
        module: "\n\n".join([_block(module, heading_level=1, members=[]), *blocks[module]])
        for module in sorted(blocks)
    }


def _in_module(name: str) -> str:
    """The name itself, or that of the class whose member it is."""
    parent = name.rpartition(".")[0]
    return name if inspect.ismodule(pkgutil.resolve_name(parent)) else parent


def _baselines() -> list[str]:
    """The methods are promised by their names in two tables, and each has a module."""
    blocks = []
    for name in {**baselines.CUBE_METHODS, **baselines.VIDEO_METHODS}:
        module = f"jaxtoss.baselines.{name.replace('-', '_')}"
        members = ["solve", "Weights", "solve_video", "VideoWeights"]
        blocks.append(_block(module, heading=name, toc_label=name, members=members))
    return blocks


def _block(name: str, **options: object) -> str:
    if "heading_level" not in options:
        options.setdefault("toc_label", name.rpartition(".")[2])
    return f"::: {name}\n    options: {options}"
