import os
import subprocess
import sys
import warnings
import zlib

import pytest

from jaxtoss.cli import cache


@pytest.mark.parametrize(
    ("verb", "error", "left"),
    [
        ("reading", "error", ["f-sound", "g-cut"]),
        ("reading", "RuntimeError", ["f-sound", "g-cut"]),
        ("reading", "JaxRuntimeError", ["g-cut"]),
        ("writing", "OSError", ["f-cut", "f-sound", "g-cut"]),
    ],
)
def test_only_broken_entries_go(tmp_path, monkeypatch, verb, error, left):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    packed = zlib.compress(b"program")
    for name, content in {"f-sound": packed, "f-cut": packed[:-3], "g-cut": b""}.items():
        (tmp_path / f"{name}-cache").write_bytes(content)
    with warnings.catch_warnings():
        cache.heal()
        message = f"Error {verb} persistent compilation cache entry for 'f': {error}: why"
        warnings.warn(message, stacklevel=1)
    assert sorted(os.listdir(tmp_path)) == [f"{name}-cache" for name in left]


def test_a_limit_without_filelock_is_reported(monkeypatch, capsys):
    settings = {"JAX_COMPILATION_CACHE_DIR": "", "JAX_COMPILATION_CACHE_MAX_SIZE": "9"}
    monkeypatch.setattr(os, "environ", settings)
    monkeypatch.setitem(sys.modules, "filelock", None)
    cache.turn_on()
    assert "pip install filelock" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_and_its_workers_store_a_broken_entry_anew(tmp_path, noisy):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    options = {"cwd": tmp_path, "env": environment | {"XDG_CACHE_HOME": str(tmp_path)}}
    line = "-m jaxtoss restore in.npy -o out.npy --method pca --overwrite"
    for flags in ([], [], ["--workers", "1"]):
        for entry in tmp_path.glob("jaxtoss/*-cache"):
            entry.write_bytes(entry.read_bytes()[:20])
        command = [sys.executable, *line.split(), *flags]
        done = subprocess.run(command, capture_output=True, **options)
        assert (done.returncode, done.stderr) == (0, b"")
        assert min(entry.stat().st_size for entry in tmp_path.glob("jaxtoss/*-cache")) > 20
