"""The times that each video format can hold, and a recording's times in its ticks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_TICKS = {".gif": Fraction(1, 100), **dict.fromkeys((".mkv", ".webm", ".avi"), Fraction(1, 1000))}
"""The shortest step between frames, for the formats that have one."""
_LONGEST_GIF_STEP = 655.0
_USUAL_TICK = Fraction(1, 90_000)
_FEWEST_TICKS, _MOST_TICKS = 100, 2**28
"""In a step of an MP4 file: enough to keep it to 1%, and well within its 32 bits."""


def slowdown(suffix: str, rate: float, times: Sequence[float] | None) -> float:
    """The power of ten by which times must be stretched for the format to hold them.

    >>> slowdown(".mkv", 2000, None), slowdown(".gif", 1 / 3600, None), slowdown(".mp4", 9e4, None)
    (10.0, 0.1, 1.0)
    """
    steps = _steps(rate, times)
    if (ticks := np.median(steps) / float(_TICKS.get(suffix, 1e-9))) < 0.999:
        return 10.0 ** math.ceil(-math.log10(ticks) - 1e-9)
    if suffix == ".gif" and steps.max() > _LONGEST_GIF_STEP:
        return 10.0 ** math.floor(math.log10(_LONGEST_GIF_STEP / steps.max()))
    return 1.0


def slowdown_note(name: str, factor: float) -> str:
    """What to tell of a file whose times are stretched."""
    pace = f"{factor:g} times slower" if factor > 1 else f"{1 / factor:g} times faster"
    return f"{name} cannot hold such a frame rate, so it plays {pace}; .mp4 keeps the times"


class Clock(NamedTuple):
    """A stream's rate, its unit of time, and each frame's time in that unit."""

    rate: Fraction
    tick: Fraction
    stamps: Iterator[int]

    @classmethod
    def of(cls, suffix: str, rate: float, times: Sequence[float] | None) -> "Clock":
        """For a rate and times that need no `slowdown`."""
        simple = Fraction(max(rate, 1 / rate)).limit_denominator(1001)
        steady = simple if rate >= 1 else 1 / simple
        # AVI has no times, only a rate.
        if times is None or suffix == ".avi":
            return cls(steady, 1 / steady, itertools.count())
        steps, tick = _steps(rate, times), _TICKS.get(suffix, _USUAL_TICK)
        while suffix not in _TICKS and np.median(steps) < _FEWEST_TICKS * tick > 1e-6:
            tick /= 10
        while suffix not in _TICKS and steps.max() > _MOST_TICKS * tick:
            tick *= 10
        # Frames that would share a tick take the next ones.
        stamps = itertools.accumulate((round(t / tick) for t in times), lambda a, b: max(a + 1, b))
        return cls(steady, tick, stamps)


def _steps(rate: float, times: Sequence[float] | None) -> np.ndarray:
    steps = np.diff([] if times is None else times)
    return steps[steps > 0] if (steps > 0).any() else np.array([1 / rate])
