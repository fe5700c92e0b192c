"""The values of flags, parsed from their text."""

import math
import re
from argparse import ArgumentTypeError


def size(text: str) -> int:
    """Bytes, from "2G", "500MB" or "1.5GiB".

    >>> size("2G"), size("1KiB")
    (2000000000, 1024)
    """
    match = re.fullmatch(r"(\d*\.?\d+(?:e\d)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match or not float(match[1]):
        raise ArgumentTypeError(f"expected a size such as 2G or 500M, got {text!r}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def frames(text: str) -> slice:
    """A slice, from "START:STOP:STEP" with any part left out.

    >>> frames("10::2")
    slice(10, None, 2)
    """
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:(0*[1-9]\d*)?)?", text):
        raise ArgumentTypeError(f"expected START:STOP:STEP, such as 0:200 or ::5, got {text!r}")
    return slice(*(int(part) if part else None for part in text.split(":")))


def grid(text: str) -> tuple[int, int]:
    """(height, width), from "100x80", or from "100" for a square."""
    match = re.fullmatch(r"([1-9]\d*)(?:[x×,]([1-9]\d*))?", text.lower())
    if not match:
        raise ArgumentTypeError(f"expected HEIGHTxWIDTH, such as 100x80, got {text!r}")
    return int(match[1]), int(match[2] or match[1])


def bands(text: str) -> list[range]:
    """Runs of bands, from "0-2,7", which includes both ends."""
    matches = [re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip()) for part in text.split(",")]
    runs = [range(int(m[1]), int(m[2] or m[1]) + 1) if m else range(0) for m in matches]
    if not all(runs):
        raise ArgumentTypeError(f"expected bands such as 0-3,107, got {text!r}")
    return runs


def count(text: str) -> int:
    """A whole number from 1."""
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


def address(text: str) -> str:
    """A scheduler's address, from "tcp://head:8786" or "head:8786"."""
    match = re.fullmatch(r"([a-z]+://)?(\[[^\s\]]+\]|[^\s:/]+):([0-9]{1,5})", text.strip())
    if not match or not 0 < int(match[3]) < 2**16:
        raise ArgumentTypeError(f"expected an address such as tcp://head:8786, got {text!r}")
    return match[0]


def positive(text: str) -> float:
    """A finite number above zero."""
    if not 0 < float(text) < math.inf:
        raise ArgumentTypeError(f"expected a number above zero, got {text!r}")
    return float(text)


def rate(text: str) -> float:
    """Frames a second, from "29.97" or "30000/1001".

    >>> rate("1/4")
    0.25
    """
    try:
        frames, slash, seconds = text.partition("/")
        return positive(str(positive(frames) / (positive(seconds) if slash else 1)))
    except (ValueError, ArgumentTypeError):
        examples = "30, 30000/1001, or 1/300 for one in five minutes"
        raise ArgumentTypeError(f"expected frames a second: {examples}; got {text!r}") from None


def saturation(text: str) -> tuple[float, float] | bool:
    """(low, high) from "0:4095", with an open end for a part left out, or False from "none"."""
    if text.lower() in ("none", "false", "off", "no"):
        return False
    try:
        low, high = re.split("[:,]", text)
        limits = float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise ArgumentTypeError(f"expected LOW:HIGH or none, got {text!r}") from None
    if not limits[0] < limits[1]:
        raise ArgumentTypeError(f"expected LOW below HIGH, got {text!r}")
    return limits


def settings(text: str) -> list[tuple[str, str]]:
    """Names and values, from "a=1" or "a=1,b=2"."""
    pairs = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", text)]
    if not all(all(pair) for pair in pairs):
        raise ArgumentTypeError(f"expected NAME=VALUE, such as low_rank=100, got {text!r}")
    return [(name.strip().replace("-", "_"), value.strip()) for name, _, value in pairs]
