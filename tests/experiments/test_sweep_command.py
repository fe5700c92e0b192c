import csv
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.sweep import flags as sweep_flags
from experiments.sweep import pictures
from experiments.sweep.__main__ import main
from experiments.sweep.plan import Plan, make_plan, read_file
from jaxtoss import baselines, io, metrics, noise, sweep
from tests.sweeping.cases import CLEAN

ROOT = Path(__file__).parents[2]
FILE = """# µ stays fixed
version = 1
scenes = ["jasper"]
method = "lrtv"
cases = [1, 3]
[grid]
tv = "1e-3:1e-1:3"
sparse = [2, 5.0]
"""
PLAN = Plan(
    ("jasper",), (), "lrtv", ("mpsnr",), {"tv": [0.001, 0.01, 0.1], "sparse": [2, 5]}, (1, 3)
)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "cubes").mkdir()
    np.save(tmp_path / "cubes/jasper.npy", CLEAN[0])
    return tmp_path


def test_a_kind_of_sensor_noise_is_a_case(folder):
    flags = "--scenes jasper --method pca --cases Shot 3 --grid rank=1,2"
    assert main(command(folder, *flags.split())) == 0
    rows = table_in(folder)
    assert [row["case"] for row in rows] == ["shot", "shot", "3", "3"]
    assert float(rows[0]["mpsnr"]) > float(rows[2]["mpsnr"])


def test_the_values_of_flags():
    line = "--grid low-rank=1,2,p=1 tv=1:9:3 --size 48X64 --memory 1.5GiB --chunk 2"
    read = sweep_flags.parser(None).parse_args(line.split())
    assert read.grid == [[("low_rank", "1,2"), ("p", "1")], [("tv", "1:9:3")]]
    assert (read.size, read.memory, read.chunk) == ([48, 64], 1.5 * 2**30, 2)
    assert (sweep_flags.sides("9"), sweep_flags.memory("8g")) == ([9, 9], 8e9)


@pytest.mark.parametrize("line", ["--grid 1,2", "--size 0x4", "--memory 0G", "--threads two"])
def test_a_bad_flag_is_refused_by_name(line, capsys):
    with pytest.raises(SystemExit):
        main(line.split())
    assert f"argument {line.split()[0]}:" in capsys.readouterr().err


def command(folder, *flags):
    return [*flags, "--data", str(folder), "--out", str(folder / "out")]


def table_in(folder):
    with (folder / "out/results.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("case", [str, str.upper, str.title])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending, case):
    text = case(FILE).replace("Μ", "µ").replace("\n", ending)
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert make_plan(read_file(tmp_path / "s.toml")) == PLAN


@pytest.mark.parametrize("name", ["cubes.toml", "videos.toml"])
def test_the_example_files_are_plans(name):
    assert len(make_plan(read_file(ROOT / "experiments/sweep" / name)).grid) >= 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version 2"),
        ('"jasper"', "“jasper”", "line 3"),
        ('"jasper"', '"nowhere"', "no scene 'nowhere'"),
        ("cases", "kases", "no setting 'kases'"),
        ("cases = [1, 3]", "cases = [5]", "cases: expected one of 1, 2, 3, 4"),
        ("cases = [1, 3]", "cases = 1\nCases = 2", "given twice"),
        ("cases = [1, 3]", "frames = 9", "frames does not apply"),
        ("lrtv", "dmd", "method: expected one of"),
        ("sparse", "dense", "no 'dense'"),
        ("[2, 5.0]", "[-2]", "not negative"),
        ("[2, 5.0]", "[nan]", "finite"),
        ("[2, 5.0]", '"0,05"', "expected a number"),
        ("1e-3:", "0:", "above zero"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(folder, capsys, old, new, message):
    (folder / "s.toml").write_text(FILE.replace(old, new), encoding="utf-8")
    assert main(command(folder, str(folder / "s.toml"))) == 1
    assert message in capsys.readouterr().err
    assert not (folder / "out").exists()


def test_a_killed_sweep_goes_on_and_matches_single_solves(folder, capsys):
    flags = command(folder, "--scenes", "Jasper", "--method", "tnn", "--cases", "3")
    endless = [sys.executable, "-m", "experiments.sweep", *flags, "--grid", "sparse=1:1024:2001"]
    journal = folder / "out/journal.jsonl"
    with subprocess.Popen(endless, cwd=ROOT) as process:
        deadline = time.monotonic() + 240
        while process.poll() is None and time.monotonic() < deadline:
            if journal.exists() and journal.read_text().count("\n") >= 3:
                break
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    with journal.open("a") as file:
        file.write('{"version": 1,"key": "cut sh')

    assert main([*flags, "--grid", "sparse=1,1.00347,3"]) == 0
    assert "3/3, 2 from the journal" in capsys.readouterr().err
    rows, tnn = table_in(folder), baselines.CUBE_METHODS["tnn"]
    noisy = noise.corrupt(jax.random.fold_in(jax.random.key(0), 3), CLEAN[0], 3)
    for row, weight in zip(rows, (1, 1.00347, 3), strict=True):
        expected = metrics.mpsnr(CLEAN[0], tnn.solve(noisy, tnn.Weights(weight)).clean)
        assert float(row["mpsnr"]) == pytest.approx(float(expected), abs=1e-3)
    assert io.read_image(folder / "out/jasper-mpsnr.png").std() > 0

    assert main([*flags, "--grid", "sparse=1,1.00347,3"]) == 0
    assert "3/3, 3 from the journal" in capsys.readouterr().err
    assert table_in(folder) == rows
    assert main([*flags, "--grid", "sparse=1,1.00347,3", "--seed", "1"]) == 0
    assert "journal" not in capsys.readouterr().err


def test_a_clip_is_scored_against_its_truth(folder):
    (folder / "videos/hall/input").mkdir(parents=True)
    for index, level in enumerate((10, 20, 90)):
        frame = np.full((8, 8, 3), level, np.uint8)
        io.write_image(folder / f"videos/hall/input/{index}.png", frame)
    io.write_image(folder / "videos/hall/GT.png", frame - 60)
    assert main(command(folder, "--clips", "hall", "--method", "mean")) == 0
    [row] = table_in(folder)
    assert (row["clip"], float(row["age"])) == ("hall", pytest.approx(10))


def test_a_heat_map_shows_each_pair_at_the_best_of_the_rest():
    grid = {"a": [1, 2], "b": [10, 20, 30], "c": [100, 200]}
    table = sweep(lambda x, w: {"age": x * (w.a + w.b + w.c)}, {r"$\bad$": 1.0}, grid)
    figure = pictures.heat_maps(table, "age", r"$\bad$")
    figure.draw_without_rendering()
    assert figure.axes[0].images[0].get_array().tolist() == [[111, 112], [121, 122], [131, 132]]
    assert (figure.axes[2].get_xlabel(), figure.axes[2].get_ylabel()) == ("b", "c")

    image = figure.axes[0].images[0]
    assert image.colorbar.extend == "max"
    off_scale = (image.to_rgba(image.get_array()) == image.cmap.get_over()).all(axis=-1)
    assert off_scale.tolist() == [[False, False], [False, False], [True, True]]
