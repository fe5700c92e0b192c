"""The values of a plan's settings, checked. Each reader raises a ValueError that says why."""

import math
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np


def each(given: Any, read: Callable[[Any], Any]) -> tuple:
    """One value or a list of them, none twice."""
    values = tuple(map(read, given if isinstance(given, list) else [given]))
    if not values or len(set(values)) < len(values):
        raise ValueError(f"expected at least one value, and none twice, got {given!r:.80}")
    return values


def text(given: Any) -> str:
    """A name or a path, on one line."""
    if not isinstance(given, str) or not given.strip() or re.search(r"[\0-\x1f]", given.strip()):
        raise ValueError(f"expected a name in quotes, got {given!r}")
    return given.strip()


def one_of(choices: Collection[Any], given: Any) -> Any:
    """A number or a name among `choices`, in any letter case."""
    word = text(given).lower() if isinstance(given, str) else given
    for choice in choices:
        if str(choice).replace("_", "-") == str(word).replace("_", "-"):
            return choice
    raise ValueError(f"expected one of {', '.join(map(str, choices))}, got {given!r}")


def whole(given: Any, least: int = 1) -> int:
    """A whole number that fits 32 bits."""
    if type(given) is not int or not least <= given < 2**31:
        raise ValueError(f"expected a whole number from {least}, got {given!r}")
    return given


def size(given: Any) -> tuple[int, int]:
    """Height and width."""
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError(f"expected [height, width], got {given!r}")
    return whole(given[0]), whole(given[1])


def axis(given: Any) -> list[Any]:
    """A weight's values: a number, a list, "1,2.5,4", or "LOW:HIGH:COUNT" in equal ratios.

    >>> axis("10:1000:3"), axis("1, 2.5")
    ([10.0, 100.0, 1000.0], [1, 2.5])
    """
    return list(each(_spelled(given) if isinstance(given, str) else given, _number))


def _spelled(text: str) -> list[Any]:
    if ":" not in text:
        return [_parsed(part) for part in text.split(",")]
    parts = [_parsed(part) for part in text.split(":")]
    if len(parts) != 3 or min(map(_number, parts)) <= 0 or whole(parts[2]) > 10_000:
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
