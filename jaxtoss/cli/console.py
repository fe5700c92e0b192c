"""One-line messages and the progress bar, all on standard error."""

import contextlib
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path


def say(message: str) -> None:
    """Print one line, whatever characters a file has put into it."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    print(f"jaxtoss: {line}", file=sys.stderr, flush=True)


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
    elif isinstance(error, ValueError | OSError):
        message = str(error)
    else:
        first = str(error).strip().partition("\n")[0]
        message = f"{type(error).__name__}: {first} (JAXTOSS_DEBUG=1 shows where)"
    named = path is None or message.startswith(str(path))
    say(f"error: {message}" if named else f"error: {path}: {message}")


class Progress:
    """A bar over several solves, each of which reports its steps."""

    def __init__(self, show: Callable[[float, str], object]) -> None:
        self._show, self._done, self._total = show, 0, 1

    def solve(self, done: int, total: int) -> None:
        """Solve number `done` of `total` begins."""
        self._done, self._total = done, total
        self._show(done / total, f"{self._part}starting" if done else "compiling")

    def step(self, steps: int, max_steps: int) -> None:
        """The current solve has taken `steps`."""
        share = (self._done + steps / max_steps) / self._total
        self._show(share, f"{self._part}step {steps}/{max_steps}")

    @property
    def _part(self) -> str:
        return f"part {self._done + 1}/{self._total}, " if self._total > 1 else ""

    def frame(self, done: int, total: int) -> None:
        """`done` frames have been written."""
        self._show(done / total, f"frame {done}/{total}")


@contextlib.contextmanager
def progress(name: str, quiet: bool) -> Iterator[Progress]:
    """A progress bar, if a terminal is there to show it."""
    if quiet or not sys.stderr.isatty():
        yield Progress(lambda share, stage: None)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[stage]}"),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(name, total=1, stage="reading")
        yield Progress(lambda share, stage: bar.update(task, completed=share, stage=stage))
