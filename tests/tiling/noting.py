"""The command with the real solver, under a driver that counts its tiles and can kill it."""

import os
import signal
import sys
from pathlib import Path

from jaxtoss import admm
from jaxtoss.cli import main, methods

_real = methods.cube_method


def driver(problem):
    """Count a tile under this process's id, and kill the process if it is the fatal one."""
    folder = Path(os.environ["TILE_NOTES"])
    with open(folder / "solved", "a") as notes:
        notes.write(f"{os.getpid()}\n")
    count = len((folder / "solved").read_text().split())
    for fatal in folder.glob("die-at-*"):
        if count >= int(fatal.name.removeprefix("die-at-")):
            try:
                fatal.unlink()
            except FileNotFoundError:
                break
            os.kill(os.getpid(), signal.SIGKILL)
    return admm.run_in_stages(problem)


def solver(name, settings):
    real = _real(name, settings)
    real.keywords["driver"] = driver
    return real


if __name__ == "__main__":
    methods.cube_method = solver
    sys.exit(main())
