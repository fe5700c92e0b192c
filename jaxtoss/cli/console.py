"""One-line messages and the progress bar."""

import bisect
import contextlib
import datetime
import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any


def one_line(text: str) -> str:
    """`text` without the line breaks and control characters that a file may have put into it."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def say(message: str) -> None:
    """Print one line on standard error."""
    print(f"jaxtoss: {one_line(message)}", file=sys.stderr, flush=True)


def tell(result: str) -> None:
    """Print one line on standard output."""
    print(one_line(result))


def warn(path: Path, notes: Iterable[str]) -> None:
    """Print each note about an input."""
    for note in notes:
        say(f"warning: {path}: {note}")


def fail(error: Exception, path: Path | None = None) -> None:
    """Print an error that `path` led to. JAXTOSS_DEBUG=1 adds the traceback."""
    if os.environ.get("JAXTOSS_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, OSError) and error.strerror:
        staged = ".partial" in f"{error.filename}{error.filename2}"
        message = f"{error.filename}: " if error.filename and not staged else ""
        message += error.strerror
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        message = "out of memory; pass a smaller --memory"
    elif isinstance(error, ValueError | OSError | ImportError):
        message = str(error)
    else:
        first = str(error).strip().partition("\n")[0]
        message = f"{type(error).__name__}: {first} (JAXTOSS_DEBUG=1 shows where)"
    named = path is None or message.startswith(str(path))
    say(f"error: {message}" if named else f"error: {path}: {message}")


class ProgressBar:
    """A bar over the steps of one solve, over tiles, or over frames."""

    def __init__(self, show: Callable[[float, str], object] = lambda share, stage: None) -> None:
        self._show, self._shows_steps = show, True
        self._times: list[float] = []

    def __reduce__(self) -> tuple:
        return ProgressBar, ()  # A worker has no terminal.

    def solve(self, done: int, total: int) -> None:
        """Solve number `done` of `total` begins, and reports its steps."""
        self._show(done / total, "compiling")

    def step(self, steps: int, max_steps: int) -> None:
        """The current solve has taken `steps`."""
        if self._shows_steps:
            self._show(steps / max_steps, f"step {steps}/{max_steps}")

    def sample(self, done: int, total: int) -> None:
        """`done` of the samples that come before the tiles have been fitted."""
        self._shows_steps = False
        self._show(0, "fitting the noise")

    def tile(self, done: int, total: int) -> None:
        """`done` tiles are finished. The first call tells how many were so from the start."""
        if total == 1:
            first = "compiling" if self._shows_steps else "restoring"
            self._show(done, "writing" if done else first)
            return
        stage, times = f"tile {done}/{total}", self._times
        times.append(time.monotonic())
        if len(times) > 2 and (half := (times[-1] - times[0]) / 2):
            # The later half of the time sets the pace: it soon leaves a slow start behind, and
            # evens out workers that finish together.
            lately = len(times) - bisect.bisect_right(times, times[0] + half)
            stage += f", {datetime.timedelta(seconds=round(half / lately * (total - done)))} left"
        self._show(done / total, stage)

    def frame(self, done: int, total: int) -> None:
        """`done` frames have been written."""
        self._show(done / total, f"frame {done}/{total}")


@contextlib.contextmanager
def progress(name: str, quiet: bool) -> Iterator[ProgressBar]:
    """A progress bar, if a terminal is there to show it."""
    if quiet or not sys.stderr.isatty():
        yield ProgressBar()
        return
    bars = _bars()
    task = bars.add_task(one_line(name), total=1, stage="reading")
    bars.start()
    try:
        yield ProgressBar(lambda share, stage: bars.update(task, completed=share, stage=stage))
    finally:
        if len(bars.tasks) == 1:
            bars.stop()
            _bars.cache_clear()
        bars.remove_task(task)


@functools.cache
def _bars() -> Any:
    """The one display, with a line for each input that is under way."""
    from rich import progress as bars
    from rich.console import Console

    return bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[stage]}"),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
