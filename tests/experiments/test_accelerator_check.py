import os
import subprocess
import sys

import pytest

from experiments import accelerator_check

# `restore` and `background` would add minutes. Their tests under `vmap` compile them for less.
NAMES = ["hsi.solve", "video.solve", "declared", "mnf", "tnn", "median"]


@pytest.mark.optimised
def test_the_solvers_work_under_the_default_flags_of_xla(pytestconfig):
    """The other tests compile with fewer optimisations than users get."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "experiments.accelerator_check", *NAMES, "--small"]
    done = subprocess.run(
        command, cwd=pytestconfig.rootpath, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| passed |") == len(NAMES)


def test_a_solver_that_makes_it_worse_fails():
    assert not accelerator_check.check(lambda y: 2 * y, accelerator_check.planted_cube(4, 2))[0]
