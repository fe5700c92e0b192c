from jaxtoss.cli import console


def test_the_time_left_follows_the_tiles_after_the_first(monkeypatch):
    shown, clock = [], iter([0, 100, 103, 106])
    monkeypatch.setattr(console, "time", type("Clock", (), {"monotonic": clock.__next__}))
    progress = console.Progress(lambda share, stage: shown.append((share, stage)))
    progress.sample(0, 1)
    for done in (5, 6, 7, 8):
        progress.step(3, 7)
        progress.tile(done, 40)
    assert [stage for _, stage in shown[1:3]] == ["tile 5/40", "tile 6/40"]
    assert shown[3:] == [(7 / 40, "tile 7/40, 0:01:39 left"), (0.2, "tile 8/40, 0:01:36 left")]
