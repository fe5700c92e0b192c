"""What to sweep, checked, from a TOML file or from flags. Letter case never matters."""

import dataclasses
import math
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxtoss
from jaxtoss import baselines, io, metrics, noise

VERSION = 1
_CUBE_METRICS = ("mpsnr", "mssim", "fsim", "ergas", "ergas_textbook", "sam")
_VIDEO_METRICS = ("age", "peps", "pceps", "psnr", "ms_ssim", "cqm")
_CUBE_KEYS, _VIDEO_KEYS = ("cases", "seed", "crop"), ("frames", "size")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Either `scenes` or `clips` is empty. The fields are the keys of a sweep file."""

    scenes: tuple[str, ...] = ()
    clips: tuple[str, ...] = ()
    method: str = "paper"
    metrics: tuple[str, ...] = ()
    grid: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    cases: tuple[int | str, ...] = tuple(noise.CASES)
    seed: int = 0
    crop: int | None = None
    frames: int = 60
    size: tuple[int, int] | None = None
    """Height and width."""

    @property
    def solver(self) -> Callable[..., Any]:
        if self.method == "paper":
            return jaxtoss.hsi.solve if self.scenes else jaxtoss.video.solve
        if self.method == "auto":
            return jaxtoss.restore if self.scenes else jaxtoss.background
        return _baselines(bool(self.scenes))[self.method].solve

    @property
    def score(self) -> dict[str, Callable[..., Any]]:
        return {name: getattr(metrics, name) for name in self.metrics}


def read_file(path: Path) -> dict[str, Any]:
    """The settings in a sweep file, with their keys in lower case."""
    text = io.read_text(path)
    try:
        settings = _folded(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        raise ValueError(f"{path} is not valid TOML: {error}: {line[:80]!a}") from None
    if str(version := settings.pop("version", VERSION)) != str(VERSION):
        raise ValueError(f"{path} has version {version!r}, but only {VERSION} can be read")
    return settings


def make_plan(settings: dict[str, Any]) -> Plan:
    """A plan from settings that are named like its fields."""
    known = [field.name for field in dataclasses.fields(Plan)]
    if unknown := [key for key in settings if key not in known]:
        raise ValueError(f"there is no setting {unknown[0]!r}; there are {', '.join(known)}")
    if ("scenes" in settings) == ("clips" in settings):
        raise ValueError("name either scenes (cubes) or clips (videos)")
    cubes = "scenes" in settings
    if unfit := [key for key in (_VIDEO_KEYS if cubes else _CUBE_KEYS) if key in settings]:
        raise ValueError(f"{unfit[0]} does not apply to {'scenes' if cubes else 'clips'}")
    offered = _CUBE_METRICS if cubes else _VIDEO_METRICS
    methods = ("paper", "auto", *_baselines(cubes))
    readers: dict[str, Callable[[Any], Any]] = {
        "scenes": lambda given: _each(given, _name),
        "clips": lambda given: _each(given, _name),
        "method": lambda given: _one_of(methods, _name(given)),
        "metrics": lambda given: _each(given, lambda one: _one_of(offered, _name(one))),
        "cases": lambda given: _each(given, _case),
        "seed": lambda given: _whole(given, least=0),
        "crop": _whole,
        "frames": _whole,
        "size": _size,
        "grid": _grid,
    }
    fields: dict[str, Any] = {"metrics": offered[:1]}
    for key, given in settings.items():
        try:
            fields[key] = readers[key](given)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return Plan(**fields)


def _baselines(cubes: bool) -> Any:
    return baselines.CUBE_METHODS if cubes else baselines.VIDEO_METHODS


def _folded(table: dict[str, Any]) -> dict[str, Any]:
    folded = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in folded:
            raise ValueError(f"{name} is given twice, in different spellings")
        folded[name] = _folded(value) if isinstance(value, dict) else value
    return folded


def _each(given: Any, read: Callable[[Any], Any]) -> tuple:
    values = tuple(map(read, given if isinstance(given, list) else [given]))
    if not values or len(set(values)) < len(values):
        raise ValueError(f"expected at least one value, and none twice, got {given!r:.80}")
    return values


def _name(given: Any) -> str:
    if not isinstance(given, str) or not given.strip():
        raise ValueError(f"expected a name in quotes, got {given!r}")
    return given.strip().lower()


def _one_of(choices: Any, given: Any) -> Any:
    if given not in choices:
        raise ValueError(f"expected one of {', '.join(map(str, choices))}, got {given!r}")
    return given


def _case(given: Any) -> int | str:
    """One of the paper's cases by number, or a kind of sensor noise by name."""
    case = _name(given) if isinstance(given, str) else _whole(given)
    number = int(case) if isinstance(case, str) and case.isdecimal() else case
    return _one_of((*noise.CASES, *noise.SENSORS), number)


def _whole(given: Any, least: int = 1) -> int:
    if type(given) is not int or not least <= given < 2**31:
        raise ValueError(f"expected a whole number from {least}, got {given!r}")
    return given


def _size(given: Any) -> tuple[int, int]:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError(f"expected [height, width], got {given!r}")
    return _whole(given[0]), _whole(given[1])


def _grid(given: Any) -> dict[str, list[Any]]:
    if not isinstance(given, dict):
        raise ValueError(f"expected a table of name = values, got {given!r}")
    grid = {}
    for name, values in _folded(given).items():
        try:
            grid[name] = list(_each(_axis(values) if isinstance(values, str) else values, _number))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return grid


def _axis(text: str) -> list[Any]:
    """Values from "1,2.5,4", or from "LOW:HIGH:COUNT" in equal ratios.

    >>> _axis("10:1000:3"), _axis("1, 2.5")
    ([10.0, 100.0, 1000.0], [1, 2.5])
    """
    if ":" not in text:
        return [_parsed(part) for part in text.split(",")]
    parts = [_parsed(part) for part in text.split(":")]
    if len(parts) != 3 or min(map(_number, parts)) <= 0 or _whole(parts[2]) > 10_000:
        raise ValueError(f"expected LOW:HIGH:COUNT, all above zero and COUNT ≤ 10000, got {text!r}")
    return [float(f"{value:.6g}") for value in np.geomspace(*parts)]


def _parsed(text: str) -> Any:
    word = text.strip().lower()
    if word in ("true", "false"):
        return word == "true"
    # "1,000" may be one number or two.
    if re.match(r"0\d", word) or not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", word):
        raise ValueError(f"expected a number such as 1000 or 0.05, got {text!r}")
    return int(word) if word.isdecimal() else float(word)


def _number(given: Any) -> Any:
    if not isinstance(given, int | float) or not math.isfinite(given):
        raise ValueError(f"expected finite numbers, got {given!r}")
    return given
