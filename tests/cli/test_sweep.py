import csv
import json
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxtoss
from jaxtoss import baselines, io, metrics, noise
from jaxtoss.cli import main, parser
from tests.sweeping.cases import CLEAN

ROOT = Path(__file__).parents[2]
PLAN = """version = 1
scenes = ["jasper"]
method = "lrtv"
cases = [1, 3]
[grid]
tv = "1e-3:1e-1:3"
sparse = [2, 5.0]
"""
MINE = """import numpy as np
from jaxtoss import models, prox

def solve(cube, weights):
    return weights["Gain"] * cube

def scaled(cube, gain=1.0):
    return gain * cube

def broken(cube, gain=1.0):
    return cube * (gain - 1) ** 0.5

def declared(cube):
    return models.Model(cube, [models.Penalty(0.1, prox.prox_l1)])

def nothing():
    pass

def three(cube, weights, sigma):
    return cube

def silent(cube):
    pass

def eager(cube):
    return np.sort(cube)

def cut(cube):
    return cube[1:]

NUMBER = 3
"""
# As release 0.3.0 wrote it, but for the score, which no solve gives.
OLD_JOURNAL = (
    '{"version": 1,"key": "8119989ce42b17699fa98caa","scene": "hall","case": null,'
    '"shape": [3,8,8,3],"digest": "069f7a706173073d","method": "labgen-p",'
    '"weights": {"frames": 1},"scores": {"age": 12.5},"status": 0,"steps": 1}\n'
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXTOSS_DATA", raising=False)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "cubes").mkdir()
    np.save(tmp_path / "cubes/jasper.npy", CLEAN[0])
    np.save(tmp_path / "dark.npy", CLEAN[0] / 20)
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path


def rows_of(name="results"):
    with Path(f"runs/sweep/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def score(gain, seed, clean=CLEAN[0]):
    return float(metrics.mpsnr(clean, gain * noise.unclipped(jax.random.key(seed), clean, "iid")))


def test_a_users_model_is_swept_over_seeds_beside_a_baseline(run):
    run(
        "sweep --scenes jasper --methods mine.py pca --cases iid Shot --seeds 3 5,8"
        " --grid mine.Gain=0.5,1 pca.rank=1"
    )
    rows = [row for row in rows_of() if (row["method"], row["case"]) == ("mine", "iid")]
    expected = [(seed, gain, score(gain, seed)) for seed in (3, 5, 8) for gain in (0.5, 1)]
    found = [(int(row["seed"]), float(row["Gain"]), float(row["mpsnr"])) for row in rows]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    journal = Path("runs/sweep/journal.jsonl").read_text().splitlines()
    assert [json.loads(line)["seed"] for line in journal[:6]] == [3, 3, 5, 5, 8, 8]

    best = [score(1, seed) for seed in (3, 5, 8)]
    mean, deviation, first = statistics.mean(best), statistics.stdev(best), rows_of("summary")[0]
    assert (first["weights"], first["seeds"]) == ("Gain=1", "3 5 8")
    assert float(first["mpsnr_std"]) == pytest.approx(deviation, abs=1e-4)
    markdown, latex = (
        Path(f"runs/sweep/summary.{kind}").read_text("utf-8") for kind in ("md", "tex")
    )
    assert f"| iid | mine | {mean:.2f} ± {deviation:.2f} | Gain=1 |" in markdown
    assert "| iid | pca | **" in markdown
    assert rf"iid & mine & {mean:.2f} $\pm$ {deviation:.2f} & Gain=1 \\" in latex
    assert io.read_image("runs/sweep/jasper-1-mine-mpsnr.png").std() > 0


def test_weights_are_chosen_on_one_scene_and_reported_on_another(run):
    line = "sweep --scenes jasper --method mine.py:scaled --cases iid --seeds 3 5 --grid gain=0.1,1"
    assert score(0.1, 3) < score(1, 3)
    run(f"{line} --choose-on dark.npy")
    solved = [(row["scene"], row["seed"], row["gain"]) for row in rows_of()]
    assert solved == [
        ("dark", "3", "0.1"),
        ("dark", "3", "1"),
        ("jasper", "3", "0.1"),
        ("jasper", "5", "0.1"),
    ]
    [row] = rows_of("summary")
    assert float(row["mpsnr_mean"]) == pytest.approx((score(0.1, 3) + score(0.1, 5)) / 2, abs=1e-4)
    assert "chosen on dark" in Path("runs/sweep/summary.md").read_text("utf-8")


def test_an_edited_model_is_solved_again_but_not_for_a_comment(run, folder, monkeypatch):
    (folder / "own").mkdir()
    (folder / "own/plan.toml").write_text('scenes = "../dark.npy"\nmethod = "top.py"\ncases = 1')
    (folder / "own/top.py").write_text("from gains import GAIN\nsolve = lambda cube: GAIN * cube")
    recalled = []
    for text in ("GAIN = 1", "GAIN = 1  # No change.", "GAIN = 0.5"):
        (folder / "own/gains.py").write_text(text)
        recalled.append("from the journal" in run("sweep own/plan.toml").err)
        del sys.modules["gains"]
    assert recalled == [False, True, False]


def test_a_module_may_return_a_model_that_is_not_yet_solved(run):
    run("sweep --scenes jasper --method mine:declared --cases iid --seed 3")
    del sys.modules["mine"]
    shrunk = jaxtoss.prox.prox_l1(noise.unclipped(jax.random.key(3), CLEAN[0], "iid"), 0.1)
    expected = float(metrics.mpsnr(CLEAN[0], shrunk))
    assert float(rows_of()[0]["mpsnr"]) == pytest.approx(expected, abs=1e-3)


def test_failed_solves_and_idle_weights_are_told(run):
    line = "sweep --scenes jasper --cases iid --method"
    said = run(f"{line} mine.py:broken --grid gain=0.5,2")
    assert "1 of the solves broke down" in said.err
    assert said.out.endswith("at gain=2\n")
    assert "ends there for gain" in run(f"{line} mine.py:scaled --grid gain=1,3,2").out
    assert "ends there" not in run(f"{line} mine.py:scaled --grid gain=1,3,0.1").out
    assert "mpsnr failed" in run(f"{line} mine.py:broken --grid gain=0.5 --choose-on dark").out
    assert "every value of typo gives" in run(f"{line} mine.py --grid Gain=1 typo=1,2").err


def test_names_stay_text_in_every_table(run, folder):
    np.save("=1+1.npy", CLEAN[0])
    Path("p.toml").write_text(
        "scenes = '=1+1'\ncases = 'iid'\ngrid.gain = [1, 2]\n"
        "[methods]\n'@a|<b>$\\input{x}_%/..' = 'mine.py:scaled'\nother = 'mine.py:scaled'"
    )
    run("sweep p.toml")
    for row in (rows_of()[0], rows_of("summary")[0]):
        assert (row["scene"], row["method"]) == ("'=1+1", r"'@a|<b>$\input{x}_%/..")
    markdown, latex = (Path(f"runs/sweep/summary.{kind}").read_text() for kind in ("md", "tex"))
    assert r"| @a\|\<b\>\$\\input{x}\_%/.. |" in markdown
    assert r"b\textgreater{}\$\textbackslash{}input\{x\}\_\%/.. &" in latex
    assert len([*folder.glob("runs/sweep/*.png")]) == len([*folder.rglob("*.png")]) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("gone.py", "no file gone.py"),
        ("gone:solve", "No module named 'gone'"),
        ("mine.py:slove", "no function 'slove'; it has solve, scaled"),
        ("mine.py:NUMBER", "not a function"),
        ("mine.py:nothing", "nothing() cannot be called"),
        ("mine.py", "missing a required argument: 'weights'"),
        ("mine.py:three --grid a=1", "'sigma'"),
        ("mine.py --grid gain=1", "KeyError: 'Gain' (mine.py, line 5)"),
        ("mine.py:scaled --grid scaled.gian=1", "has no 'gian'; it has gain"),
        ("mine.py:scaled --grid gian=1", "none of the methods has 'gian'"),
        ("mine.py:scaled --grid other.gain=1", "no method 'other'"),
        ("mine.py:silent", "not NoneType"),
        ("mine.py:eager", "must use jax.numpy"),
        ("mine.py:cut", "shape"),
        ("typo.py", "SyntaxError"),
        ("script.py", "SystemExit"),
        ("pca=mnf", "pca is given twice"),
        ("--choose-on cubes/jasper.npy", "either chosen on or reported on"),
        ("--seeds 1 1", "none twice"),
    ],
)
def test_a_bad_model_is_refused_before_anything_is_solved(refused, flags, message):
    Path("typo.py").write_text("def solve(cube:")
    Path("script.py").write_text("raise SystemExit(2)")
    assert message in refused(f"sweep --scenes jasper --methods pca {flags}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version 2"),
        ('"jasper"', "“jasper”", "line 2"),
        ('"jasper"', '"jasper", "nowhere"', "no scene 'nowhere'"),
        ("cases", "kases", "no setting 'kases'"),
        ("cases = [1, 3]", "cases = [5]", "cases: expected one of 1, 2, 3, 4"),
        ("cases = [1, 3]", "cases = 1\nCases = 2", "given twice"),
        ("cases = [1, 3]", "seed = 1\nseeds = [2]", "given twice"),
        ("cases = [1, 3]", "frames = 9", "frames does not apply"),
        ("lrtv", "dmd", "method: expected one of"),
        ("sparse", "dense", "no 'dense'"),
        ("[2, 5.0]", "[-2]", "not negative"),
        ("[2, 5.0]", "[nan]", "finite"),
        ("[2, 5.0]", '"0,05"', "expected a number"),
        ("1e-3:", "0:", "above zero"),
    ],
)
def test_a_bad_plan_is_refused_with_the_cause(refused, old, new, message):
    Path("s.toml").write_text(PLAN.replace(old, new), encoding="utf-8")
    assert message in refused("sweep s.toml")


def test_the_values_of_flags():
    line = "sweep --grid low-rank=1,2,p=1 tv=1:9:3 --size 48X64 --memory 1.5GiB --seed 2 plan.toml"
    read = parser.parse(line.split())
    assert read.grid == [[("low-rank", "1,2"), ("p", "1")], [("tv", "1:9:3")]]
    assert (read.size, read.memory, read.seeds) == ((48, 64), 1.5 * 2**30, [[2]])
    assert read.file == Path("plan.toml")


@pytest.mark.parametrize(
    "line", ["--grid 1,2", "--size 0x4", "--memory 0G", "--threads two", "--seeds 0-2"]
)
def test_a_bad_flag_is_refused_by_name(line, refused):
    assert f"argument {line.split()[0]}:" in refused(f"sweep {line}", status=2)


def test_a_killed_sweep_goes_on_and_matches_single_solves(run, folder, capfd):
    flags = ["--scenes", "Jasper", "--method", "tnn", "--cases", "3"]
    flags += ["--data", str(folder), "--out", str(folder / "runs/sweep")]
    endless = [sys.executable, "-m", "experiments.sweep", *flags, "--grid", "sparse=1:1024:2001"]
    journal = folder / "runs/sweep/journal.jsonl"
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

    again = ["sweep", *flags, "--grid", "sparse=1,1.00347,3"]
    assert main(again) == 0
    assert "3/3, 2 from the journal" in capfd.readouterr().err
    rows, tnn = rows_of(), baselines.CUBE_METHODS["tnn"]
    assert list(rows[0])[:6] == ["scene", "case", "sparse", "mpsnr", "status", "steps"]
    noisy = noise.corrupt(jax.random.fold_in(jax.random.key(0), 3), CLEAN[0], 3)
    for row, weight in zip(rows, (1, 1.00347, 3), strict=True):
        expected = metrics.mpsnr(CLEAN[0], tnn.solve(noisy, tnn.Weights(weight)).clean)
        assert float(row["mpsnr"]) == pytest.approx(float(expected), abs=1e-3)
    assert io.read_image("runs/sweep/jasper-mpsnr.png").std() > 0

    assert main(again) == 0
    assert "3/3, 3 from the journal" in capfd.readouterr().err
    assert rows_of() == rows
    assert main([*again, "--seed", "1"]) == 0
    assert "journal" not in capfd.readouterr().err


def test_a_clip_is_scored_against_its_truth_and_an_older_journal_counts(run, monkeypatch):
    Path("videos/hall/input").mkdir(parents=True)
    for index, level in enumerate((10, 20, 90)):
        frame = np.full((8, 8, 3), level, np.uint8)
        io.write_image(f"videos/hall/input/{index}.png", frame)
    io.write_image("videos/hall/GT.png", frame - 60)
    Path("runs/sweep").mkdir(parents=True)
    Path("runs/sweep/journal.jsonl").write_text(OLD_JOURNAL)
    monkeypatch.setattr(jaxtoss, "__version__", "9.0")
    run("sweep --clips videos/hall --methods mean labgen-p --grid frames=1")
    found = [(row["clip"], float(row["age"])) for row in rows_of()]
    assert found == [("hall", pytest.approx(10)), ("hall", 12.5)]
