"""How much memory this process may still take, within the limits of its control groups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# The file of each limit, and that of the use which counts against it: version 2, then version 1.
_LIMITS = {
    "memory.max": "memory.current",
    "memory.high": "memory.current",
    "memory.limit_in_bytes": "memory.usage_in_bytes",
}


def free_memory() -> int:
    """The bytes that are free on the machine and in each control group around this process."""
    free = psutil.virtual_memory().available
    for group in _groups():
        for limit, use in _LIMITS.items():
            with contextlib.suppress(OSError, ValueError):  # No such limit, or it reads "max".
                free = min(free, int((group / limit).read_text()) - _held(group, use))
    return max(free, 0)


def _groups() -> Iterator[Path]:
    """The process's own groups and all above them: Slurm limits the job, not its step."""
    lines = ["0::/", "1:memory:/"]  # A container sees its own group as the root.
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if not controllers or "memory" in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _held(group: Path, use: str) -> int:
    """What the group uses, less the cached files that the kernel gives up on demand."""
    held = 0
    with contextlib.suppress(OSError, ValueError):
        held = int((group / use).read_text())
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        for name in ("active_file", "inactive_file"):
            held -= int(counts.get(f"total_{name}", counts.get(name, 0)))
    return max(held, 0)
