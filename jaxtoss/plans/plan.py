"""What to sweep, checked, from a TOML file and from flags.

Letter case matters only in paths, and in the names of a user's functions and weights.
"""

import dataclasses
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtoss import io, noise
from jaxtoss.plans import values

CaseName = int | str | None
"""One of the paper's cases, an unclipped one, or a kind of sensor; None for a clip."""
GridValues = dict[str, list[Any]]
PlanFields = dict[str, Any]

VERSION = 1
_CUBE_METRICS = ("mpsnr", "mssim", "fsim", "ergas", "ergas_textbook", "sam")
_VIDEO_METRICS = ("age", "peps", "pceps", "psnr", "ms_ssim", "cqm")
_CUBE_KEYS, _VIDEO_KEYS = ("cases", "seeds", "crop"), ("frames", "size")
_PLURALS = {"method": "methods", "seed": "seeds"}


@dataclasses.dataclass(frozen=True)
class Plan:
    """Either `scenes` or `clips` is empty. The fields are the keys of a plan's file."""

    scenes: tuple[str, ...] = ()
    clips: tuple[str, ...] = ()
    choose_on: tuple[str, ...] = ()
    methods: dict[str, str] = dataclasses.field(default_factory=lambda: {"paper": "paper"})
    """By the label that each has in the tables."""
    grid: GridValues = dataclasses.field(default_factory=dict)
    """A name is "weight", for every method that has it, or "label.weight"."""
    metrics: tuple[str, ...] = ()
    cases: tuple[CaseName, ...] = tuple(noise.CASES)
    seeds: tuple[int | None, ...] = (0,)
    crop: int | None = None
    frames: int = 60
    size: tuple[int, int] | None = None
    """Height and width."""


KEYS = tuple(field.name for field in dataclasses.fields(Plan))


def folded(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    return name.strip().lower().replace("-", "_")


def read_file(path: Path) -> PlanFields:
    """The settings in a plan's file. Its paths are relative to it."""
    text = io.read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        raise ValueError(f"{path} is not valid TOML: {error}: {line[:80]!a}") from None
    settings = _distinct([(_PLURALS.get(folded(k), folded(k)), v) for k, v in table.items()])
    if str(version := settings.pop("version", VERSION)) != str(VERSION):
        raise ValueError(f"{path} has version {version!r}, but only {VERSION} can be read")
    paths = {"scenes", "clips", "choose_on", "methods"} & {*settings}
    return settings | {key: _from_folder(path.parent, settings[key]) for key in paths}


def make_plan(settings: PlanFields, flags: PlanFields | None = None) -> Plan:
    """A plan from settings that are named like its fields, under `flags` of the same form.

    The flags' grid adds to the settings', and their methods may pick among those by label.
    """
    flags = flags or {}
    given = settings | flags
    if unknown := [key for key in given if key not in KEYS]:
        raise ValueError(f"there is no setting {unknown[0]!r}; there are {', '.join(KEYS)}")
    if ("scenes" in given) == ("clips" in given):
        raise ValueError("name either scenes (cubes) or clips (videos)")
    cubes = "scenes" in given
    if unfit := [key for key in (_VIDEO_KEYS if cubes else _CUBE_KEYS) if key in given]:
        raise ValueError(f"{unfit[0]} does not apply to {'scenes' if cubes else 'clips'}")
    offered = _CUBE_METRICS if cubes else _VIDEO_METRICS
    stored, typed = (_read(part, offered) for part in (settings, flags))

    grid = stored.get("grid", {})
    if "methods" in typed:
        listed = {folded(label): (label, name) for label, name in stored.get("methods", {}).items()}
        picks = typed["methods"].items()
        typed["methods"] = dict(listed.get(folded(name), (label, name)) for label, name in picks)
        dropped = {*listed} - {*map(folded, typed["methods"])}
        grid = {k: v for k, v in grid.items() if folded(k.rpartition(".")[0]) not in dropped}
    axes = {folded(name): (name, axis) for name, axis in (grid | typed.get("grid", {})).items()}
    defaults = {"metrics": offered[:1]} | ({} if cubes else {"cases": (None,), "seeds": (None,)})
    fields: PlanFields = defaults | stored | typed | {"grid": dict(axes.values())}
    return Plan(**fields)


def _read(settings: PlanFields, metrics: tuple[str, ...]) -> PlanFields:
    cases = (*noise.CASES, *noise.UNCLIPPED, *noise.SENSORS)
    readers: dict[str, Callable[[Any], Any]] = {
        "scenes": lambda given: values.each(given, values.text),
        "clips": lambda given: values.each(given, values.text),
        "choose_on": lambda given: values.each(given, values.text),
        "methods": _methods,
        "grid": _grid,
        "metrics": lambda given: values.each(given, lambda one: values.one_of(metrics, one)),
        "cases": lambda given: values.each(given, lambda one: values.one_of(cases, one)),
        "seeds": lambda given: values.each(given, lambda one: values.whole(one, least=0)),
        "crop": values.whole,
        "frames": values.whole,
        "size": values.size,
    }
    return {key: _named(key, readers[key], given) for key, given in settings.items()}


def _named(name: str, read: Callable[[Any], Any], given: Any) -> Any:
    try:
        return read(given)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [folded(name) for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{twice[0]} is given twice")
    return dict(pairs)


def _methods(given: Any) -> dict[str, str]:
    """From a table of label = method, or from methods that may each be "label=method"."""
    if isinstance(given, dict) and given:
        return _distinct([(values.text(k), values.text(v)) for k, v in given.items()])
    parts = (one.partition("=") for one in values.each(given, values.text))
    return _distinct(
        [(values.text(a), values.text(b)) if equals else (_label(a), a) for a, equals, b in parts]
    )


def _label(method: str) -> str:
    """A user's function is called by its name, or by its file's if that is just `solve`.

    >>> [_label(one) for one in ("RCTV", "pkg.mine:tv", "a/Mine.py", "pkg.mine:solve")]
    ['rctv', 'tv', 'Mine', 'mine']
    """
    place, function = source_of(method)
    if function != "solve":
        return function or method.lower()
    return Path(place).stem if place.lower().endswith(".py") else place.rpartition(".")[2]


def source_of(method: str) -> tuple[str, str]:
    """The file or module of a user's method, and its function; none for a method of ours."""
    if method.lower().endswith(".py"):
        return method, "solve"
    place, colon, function = method.rpartition(":")
    return (place, function or "solve") if colon else (method, "")


def _grid(given: Any) -> GridValues:
    if not isinstance(given, dict):
        raise ValueError(f"expected a table of name = values, got {given!r}")
    pairs = []
    for name, axis in given.items():
        scoped = isinstance(axis, dict)
        pairs += [(f"{name}.{k}", v) for k, v in axis.items()] if scoped else [(name, axis)]
    return {name: _named(name, values.axis, axis) for name, axis in _distinct(pairs).items()}


def _from_folder(folder: Path, given: Any) -> Any:
    """The setting, with each path that exists in `folder` made to lead there."""
    if isinstance(given, dict):
        return {label: _from_folder(folder, one) for label, one in given.items()}
    if isinstance(given, list):
        return [_from_folder(folder, one) for one in given]
    if not isinstance(given, str) or not re.search(r"[./\\]", given):
        return given
    label, equals, path = given.rpartition("=")
    return f"{label}{equals}{folder / path}" if (folder / source_of(path)[0]).exists() else given
