from types import SimpleNamespace

import pytest

from jaxtoss.cli import console


def test_the_time_left_forgets_the_compilation_and_evens_out_bursts(monkeypatch):
    # After 20 seconds of compiling, four workers each finish a tile every 10 seconds.
    times = [0, *(30 + 10 * (tile // 4) for tile in range(20))]
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=iter(times).__next__))
    shown = []
    progress = console.ProgressBar(lambda share, stage: shown.append((share, stage)))
    progress.sample(0, 1)
    for done in range(5, 26):
        progress.step(3, 7)
        progress.tile(done, 50)
    assert [stage for _, stage in shown[1:3]] == ["tile 5/50", "tile 6/50"]
    share, stage = shown[-1]
    assert share == 0.5 and stage.startswith("tile 25/50, 0:0") and stage.endswith(" left")
    minutes, seconds = map(int, stage.split()[2].split(":")[1:])
    assert 60 * minutes + seconds == pytest.approx(25 * 10 / 4, rel=0.15)
