import argparse
import os
import pty
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

from jaxtoss import io
from jaxtoss.cli import parser

COMMAND = [sys.executable, "-m", "jaxtoss"]
ENDLESS = "--method snn --set tolerance=0,growth=1,max_steps=10000000"


def test_every_flag_has_help_and_every_example_parses():
    actions = parser.build()._actions
    commands = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices
    assert list(commands) == ["restore", "background", "split", "score", "sweep", "demo"]
    for name, command in commands.items():
        assert all(action.help for action in command._actions)
        examples = command.format_help().partition("examples:\n")[2].splitlines()
        assert {parser.parse(shlex.split(line)[1:]).command for line in examples} == {name}


def test_help_imports_nothing_heavy():
    program = "import sys, jaxtoss.cli as c; c.main(['restore', '--help']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "--method" in done.stdout and not {"jax", "numpy", "rich"} & set(done.stdout.split())


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_solve_and_leaves_nothing(tmp_path, noisy, stop):
    screen, terminal = pty.openpty()
    line = f"restore in.npy -o out.hdr {ENDLESS}".split()
    environment = os.environ | {"TERM": "xterm", "XDG_CACHE_HOME": "/dev/null"}
    with subprocess.Popen(
        [*COMMAND, *line], cwd=tmp_path, stderr=terminal, env=environment
    ) as child:
        os.close(terminal)
        try:
            shown, awaited = b"", b"step " if stop == signal.SIGINT else b"compiling"
            while awaited not in shown:
                shown += os.read(screen, 4096)
            assert len(os.listdir(tmp_path)) == 2
            child.send_signal(stop)
            assert child.wait(30) == 128 + stop
        finally:
            child.kill()
            os.close(screen)
    assert os.listdir(tmp_path) == ["in.npy"]


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    np.save(tmp_path / "in.npy", np.ones((2, 3, 3), np.uint8))
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "in.npy")
    line = ["background", "in.npy", "-o", "out.png", "--method", "mean"]
    done = subprocess.run([*COMMAND, *line], cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.optimised
def test_demo(run, refused, tmp_path):
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo/background.png").write_text("from an earlier run")
    assert "background.png exists; pass --overwrite" in refused("demo")
    assert "indian_pines.png" in run("demo --overwrite").out
    assert io.read_image("demo/indian_pines.png").std() > 30
    median = np.median(io.read_video("demo/clip.mp4"), axis=0)
    assert np.abs(io.read_image("demo/background.png") - median).mean() < 4
