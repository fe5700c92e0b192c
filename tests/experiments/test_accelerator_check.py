import os
import subprocess
import sys

import pytest

from experiments import accelerator_check

# Our solvers, and a comparison method of each family.
NAMES = ["hsi.solve", "video.solve", "restore", "background", "declared", "mnf", "tnn", "median"]
# The search for defects and the alignment are half of these programs. Other tests compile them.
SCRIPT = """
import functools, sys, jaxtoss
from experiments.accelerator_check import main
jaxtoss.restore = functools.partial(jaxtoss.restore, stripes=False, repeats=False, regions=False)
jaxtoss.background = functools.partial(jaxtoss.background, align=False)
sys.exit(main())
"""


@pytest.mark.optimised
def test_the_solvers_work_under_the_default_flags_of_xla(pytestconfig):
    """The other tests compile with fewer optimisations than users get."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", SCRIPT, *NAMES, "--small"]
    done = subprocess.run(
        command, cwd=pytestconfig.rootpath, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| passed |") == len(NAMES)


def test_a_solver_that_makes_it_worse_fails():
    assert not accelerator_check.check(lambda y: 2 * y, accelerator_check.planted_cube(4, 2))[0]
