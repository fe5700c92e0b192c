"""Instrument makers' formats, through RosettaSciIO, which is an extra since it is under the GPL."""

import importlib
import importlib.util
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss._extras import require
from jaxtoss.io.arrays.contents import Contents, in_memory
from jaxtoss.io.formats import INSTRUMENTS


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """Each signal as a variable under its title, with its axes where HyperSpy's files have them."""
    suffix = path.suffix.lower()
    require("rsciio", f"reading a {suffix} file")
    if not importlib.util.find_spec(module := f"rsciio.{INSTRUMENTS[suffix]}"):
        raise ValueError(f"this RosettaSciIO reads no {suffix} file; export it as .mat or HDF5")
    plugin = importlib.import_module(module)
    contents = Contents("instrument", [], {})
    # Its warnings are about HyperSpy's classes, which nothing here uses.
    level = (log := logging.getLogger("rsciio")).level
    log.setLevel(logging.ERROR)
    try:
        signals = plugin.file_reader(str(path))
    finally:
        log.setLevel(level)
    titles = [_title(signal) for signal in signals]
    for number, (signal, title) in enumerate(zip(signals, titles, strict=True)):
        name = title if title and titles.count(title) == 1 else f"{title or 'signal'}{number}"
        contents.variables.append(in_memory(name, signal["data"]))
        axes = sorted(enumerate(signal["axes"]), key=lambda a: a[1].get("index_in_array", a[0]))
        for n, (_, axis) in enumerate(axes):
            # A reader that does not say which axes are the map's has the spectrum last.
            stated = {"navigate": n < len(axes) - 1} | axis
            contents.groups[f"{name}/axis-{n}"] = stated
            if (values := stated.pop("axis", None)) is not None:
                contents.variables.append(in_memory(f"{name}/axis-{n}/axis", np.ravel(values)))
    return contents


def _title(signal: dict[str, Any]) -> str:
    return str(signal.get("metadata", {}).get("General", {}).get("title") or "").replace("/", " ")
