from types import SimpleNamespace

import numpy as np
import pytest

from jaxtoss.cli import main
from tests.cli import figures


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        actual = main(line.split())
        out, err = capfd.readouterr()
        assert actual == status, err
        return SimpleNamespace(out=out, err=err)

    return command


@pytest.fixture
def refused(run, tmp_path):
    """The one-line error of a command that must fail and change no file."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def command(line, status=1):
        before, message = files(), run(line, status).err
        assert message.startswith("jaxtoss: error: ") and message.count("\n") == 1
        assert files() == before
        return message

    return command


@pytest.fixture
def render_only(monkeypatch):
    """Render the figures of these file names alone, and give the others to `figures.save`."""
    from jaxtoss import plot

    def choose(*names):
        render = plot.save
        monkeypatch.setattr(
            plot, "save", lambda f, path: (render if path.name in names else figures.save)(f, path)
        )

    return choose


@pytest.fixture
def truth():
    y, x, band = np.mgrid[:20, :24, :10]
    return np.float32(0.3 + 0.2 * (x > 9) * np.cos(band / 3) + 0.01 * y + 0.01 * band)


@pytest.fixture
def noisy(truth, tmp_path):
    """Also saved as in.npy."""
    cube = np.float32(truth + 0.02 * np.random.default_rng(0).standard_normal(truth.shape))
    np.save(tmp_path / "in.npy", cube)
    return cube
