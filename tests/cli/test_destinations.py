import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxtoss.cli.destinations import Destinations

MEAN = "background in.npy --method mean -o a.png"


@pytest.mark.parametrize(
    ("theirs", "line"),
    [
        ("parts/dominant.npy", "split in.npy -o parts"),
        ("f.npy", f"{MEAN} --foreground f.npy"),
        ("m/000000.png", f"{MEAN} --masks m"),
        ("r.hdr", "restore in.npy -o r.img --method paper"),
    ],
)
def test_a_file_that_appears_during_the_solve_stays(
    run, noisy, monkeypatch, render_only, theirs, line
):
    render_only()
    claim = Destinations.claim

    def claim_and_race(self, files, *more, **named):
        claim(self, files, *more, **named)
        if Path(theirs) in files:
            Path(theirs).parent.mkdir(exist_ok=True)
            Path(theirs).write_text("theirs")

    np.save("in.npy", noisy[..., :3] if "background" in line else noisy)
    monkeypatch.setattr(Destinations, "claim", claim_and_race)
    assert "--overwrite" in run(line, status=1).err and Path(theirs).read_text() == "theirs"
    assert {str(file) for file in Path().rglob("*") if file.is_file()} == {"in.npy", theirs}


def test_split_removes_the_side_files_of_what_it_replaces(run, noisy, render_only):
    render_only()
    run("split in.npy -o parts --format tif")
    Path("parts/dominant.tif.aux.xml").write_text("<PAMDataset/>")
    run("split in.npy -o parts --format tif --overwrite")
    assert not list(Path("parts").glob("*.xml"))


@pytest.mark.parametrize(
    ("free", "line"),
    [
        (50_000, "restore in.npy -o a.npy --removed b.npy"),
        (30_000, "split in.npy -o parts"),
        (10_000, f"{MEAN} --foreground f.npy"),
    ],
)
def test_room_is_counted_for_all_outputs_together(refused, noisy, monkeypatch, free, line):
    usage = shutil.disk_usage(".")._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert f"only {free:,} bytes are free" in refused(line)
