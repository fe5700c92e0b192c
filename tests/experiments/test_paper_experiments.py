import csv
import json

import numpy as np
import pytest
import scipy.io
from PIL import Image

from experiments import datasets
from experiments.paper import arguments, formats, methods, runs, search, tables, tasks
from experiments.paper.__main__ import main
from jaxtoss import baselines, metrics

CUBE = tasks.Task("cube", 1, np.zeros((200, 200, 1)), np.zeros((200, 200, 1)), {})
CLIP = tasks.Task("clip", None, np.zeros((2, 4, 4, 3)), np.zeros((4, 4, 3)), {})


def read_rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_quick_writes_everything_and_resumes(tmp_path, monkeypatch):
    main(["--quick", "--out", str(tmp_path)])
    written = {path.name for path in tmp_path.iterdir()}
    for table in ("cubes-gaussian", "cubes-mixed", "videos-background", "videos-tv", "timing"):
        assert {f"{table}.csv", f"{table}.md", f"{table}.tex"} <= written
    assert len([name for name in written if name.endswith(".png")]) == 8

    summary = {row["Method"]: row for row in read_rows(tmp_path / "cubes-summary.csv")}
    assert float(summary["TOSS"]["Mean"]) > float(summary["Noisy input"]["Mean"]) + 5
    assert float(summary["TOSS"]["Mean"]) >= float(summary["TOSS, paper's weights"]["Mean"])
    clip = tasks.video_task(None, "made-up", None, 40)
    ages = {row["Method"]: row["Mean"] for row in read_rows(tmp_path / "videos-summary.csv")}
    assert ages["Median"] == f"{metrics.age(clip.truth, np.median(clip.data, axis=0)):.2f}"

    saved = {path: json.loads(path.read_text()) for path in tmp_path.glob("runs/*.json")}
    cut_short, run = next(item for item in saved.items() if item[1]["case"] == 3)
    assert run["seed"] == 0
    assert "jax" in run["versions"]
    cut_short.write_text("{")
    record, solved, solve = (tmp_path / "cubes-search.csv").read_text(), [], runs._solve
    monkeypatch.setattr(runs, "_solve", lambda *call: solved.append(call[0]) or solve(*call))
    monkeypatch.setattr("jaxtoss.plot.save", lambda figure, path: None)
    main(["cubes", "--quick", "--out", str(tmp_path)])
    assert solved == [run["method"]]
    assert (tmp_path / "cubes-search.csv").read_text() == record


@pytest.mark.parametrize(
    ("task", "knobs", "registry"),
    [
        (CUBE, methods.CUBE_KNOBS, baselines.CUBE_METHODS),
        (CLIP, methods.VIDEO_KNOBS, baselines.VIDEO_METHODS),
    ],
)
def test_every_baseline_has_a_row_and_every_knob_is_a_weight(task, knobs, registry):
    assert set(registry) < set(knobs) <= set(methods.LABELS)
    for method in knobs:
        assert {knob.name for knob in knobs[method]} <= set(methods.published_weights(method, task))


class PlantedPeak:
    def run(self, method, task, weights, best):
        score = 30 - np.log(weights["sparse"] / 0.4) ** 2
        return {
            "id": str(weights),
            "weights": weights,
            "target": "mpsnr",
            "scores": {"mpsnr": score},
        }


def test_the_search_starts_at_the_published_weights_and_finds_a_planted_peak():
    outcome = search.search(PlantedPeak(), "tnn", CUBE, effort=1)
    assert outcome.trials[0]["weights"] == {"sparse": 1.0}
    assert outcome.best["weights"]["sparse"] == pytest.approx(0.4, rel=0.03)
    assert len(outcome.trials) <= 1 + search.budget(1, 2)


def test_carried_weights_follow_the_size():
    earlier = {"shape": [50, 50, 80], "weights": {"tv": 0.02, "sparse": 3.0, "rank": 4.0}}
    assert search.first_weights("lrtv", CUBE, earlier) == {"tv": 0.005, "sparse": 3.0, "rank": 4.0}


def test_the_quoted_figures_give_the_margin_that_the_paper_states():
    scores = tables.PUBLISHED["cubes"]["RemoteImage"]["3"]
    assert scores["paper"][0] - scores["tctv"][0] == pytest.approx(2.118)
    assert 1 - scores["paper"][3] / scores["tctv"][3] == pytest.approx(0.1983, abs=1e-4)


def test_names_stay_text_in_every_format():
    table = formats.Table("", ["a", "b"], [[["=x_1|50% [\\", formats.Number("-1.5", best=True)]]])
    assert formats.to_csv(table).splitlines()[1] == "'=x_1|50% [\\,-1.5"
    assert r"| =x\_1\|50% \[\\ | **-1.5** |" in formats.to_markdown(table)
    assert r"=x\_1\textbar{}50\% {[}\textbackslash{} & \textbf{-1.5} \\" in formats.to_latex(table)


def test_reads_mat_files_and_the_sbmnet_layout(tmp_path):
    cube = np.random.default_rng(0).integers(100, 9000, (12, 10, 4)).astype(np.uint16)
    scipy.io.savemat(tmp_path / "DCmall.mat", {"Ori_H": cube})
    clip = tmp_path / "SBMnet_dataset" / "basic" / "511"
    for name, level in {"input/in2.png": 20, "input/in10.png": 100, "GT/GT1.png": 7}.items():
        (clip / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 6), level).save(clip / name)

    args = arguments.parse(["--data", str(tmp_path)])
    assert (args.scenes, args.clips) == (["DCMall"], ["511"])
    expected = (cube - cube.min(axis=(0, 1))) / np.ptp(cube, axis=(0, 1))
    np.testing.assert_allclose(datasets.load_cube(tmp_path, "DCMall"), expected, atol=1e-6)
    task = tasks.video_task(tmp_path, "511", (4, 3), 40)
    assert task.data.shape == (2, 3, 4, 3)
    assert (task.data[:, 0, 0, 0].tolist(), task.truth.max()) == ([20, 100], 7)


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["cubes"], "no scenes named Pavia"),
        (["tables"], "unknown part"),
        (["--crop", "0"], "at least"),
    ],
)
def test_refuses_bad_arguments_before_any_work(tmp_path, capsys, argv, message):
    with pytest.raises(SystemExit):
        main([*argv, "--data", str(tmp_path), "--out", str(tmp_path / "out")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
