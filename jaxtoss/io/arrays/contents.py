"""What a file of named arrays holds, whichever library reads it."""

import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from jaxtoss.io.text import decode
from jaxtoss.io.windows import Stored, load

STATISTICS = re.compile(r"DATA(MIN|MAX|MEAN|MEDN|RMS)$|actual_(range|min|max)$|STATISTICS_", re.I)
"""The attributes that describe an array's values, and that new values therefore make false."""


@dataclasses.dataclass(eq=False)
class Variable:
    """One array of a file, not yet read. Its name is its path through the file's groups."""

    name: str
    shape: tuple[int, ...]
    numeric: bool
    open: Callable[[], Stored]
    dimensions: tuple[str, ...] = ()
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)
    companion: bool = False
    """Whether the file says that it only goes with another: as its errors, labels or preview."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What to tell whoever reads it."""

    @property
    def key(self) -> str:
        """The last part of the name, as `simplified`."""
        return simplified(self.name.rpartition("/")[2])

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def read(self) -> np.ndarray:
        """The whole array."""
        return load(self.open())

    def __str__(self) -> str:
        return f"{self.name} ({'×'.join(map(str, self.shape))})"


@dataclasses.dataclass
class Contents:
    """The arrays of a file, and the attributes of its groups by path; "" is the file's own."""

    format: str
    variables: list[Variable]
    groups: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    rewrite: Callable[..., object] | None = None
    """Copies the file to a path, with new arrays by name. FITS also takes what to state of them."""
    files: list[Path] = dataclasses.field(default_factory=list)
    """The further files that the opened arrays are read from."""
    retypes: bool = False
    """Whether a copy also serves for another type or other metadata, as a new file would not."""
    decodable: bool = True
    """Whether the library has the codecs of all the arrays."""

    def find(self, *names: str, size: int | None = None) -> Variable | None:
        """The first variable of the first of `names` there is."""
        sized = [v for v in self.variables if size in (None, v.size)]
        return next((v for name in names for v in sized if v.key == simplified(name)), None)

    def named(self, name: str) -> Variable:
        """The variable that the user asked for, by its path or the end of it."""
        exact = [v for v in self.variables if v.name == name.strip("/")]
        found = exact or [v for v in self.variables if v.name.endswith("/" + name.strip("/"))]
        if len(found) != 1:
            problem = "several variables are" if found else "no variable is"
            raise ValueError(
                f"{problem} named {name!r}; there are {listed(found or self.variables)}"
            )
        if not found[0].numeric:
            raise ValueError(f"{found[0]} does not hold real numbers")
        return found[0]

    def around(self, cube: Variable) -> "Contents":
        """What may describe `cube`, nearest first: not the groups that belong to another cube."""

        def above(name: str) -> set[PurePosixPath]:
            return set(PurePosixPath(name).parents)

        own, deep = above(cube.name), (v for v in self.variables if len(v.shape) > 2)
        rivals = (v for v in deep if v.key == cube.key or 8 * v.size > cube.size)
        foreign = {group for rival in rivals for group in above(rival.name)} - own

        def ranked(items: Any, name_of: Callable[[Any], str]) -> list:
            near = (item for item in items if foreign.isdisjoint(above(name_of(item))))
            return sorted(near, key=lambda i: (-len(own & (up := above(name_of(i)))), len(up)))

        groups = dict(ranked(self.groups.items(), lambda item: f"{item[0]}/_".lstrip("/")))
        return Contents(self.format, ranked(self.variables, lambda v: v.name), groups)

    @property
    def attributes(self) -> dict[str, Any]:
        """Those of all groups; an earlier group hides a later."""
        return {k: v for group in reversed(self.groups.values()) for k, v in group.items()}


def in_memory(name: str, value: Any, **attributes: Any) -> Variable:
    """A variable that has been read already."""
    array = np.asarray(value)
    return Variable(name, array.shape, array.dtype.kind in "biuf", lambda: array, (), attributes)


def simplified(name: str) -> str:
    """A name without letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", name.lower())


def texts(value: Any) -> list[str]:
    """The entries of a value as strings."""
    items = np.asarray(value, object if isinstance(value, list) else None).ravel().tolist()
    return [(decode(item) if isinstance(item, bytes) else str(item)).strip() for item in items]


def text(value: Any) -> str:
    """A value as one string."""
    return "".join(texts(value))


def listed(variables: list[Variable]) -> str:
    """The largest variables with their shapes, for a message."""
    largest = sorted(variables, key=lambda variable: -variable.size)
    return ", ".join(map(str, largest[:12])) + (", ..." if len(largest) > 12 else "") or "none"
