import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from PIL import Image

from experiments import datasets
from experiments.paper import (
    ablations,
    arguments,
    figures,
    methods,
    runs,
    search,
    tables,
    tasks,
    timing,
)
from experiments.paper.__main__ import _carried, main
from jaxtoss import admm, baselines, hsi, metrics
from jaxtoss.plans import formats

CUBE = tasks.Task("cube", 1, np.zeros((200, 200, 1)), np.zeros((200, 200, 1)), {})
CLIP = tasks.Task("clip", None, np.zeros((2, 4, 4, 3)), np.zeros((4, 4, 3)), {})


def read_rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
def test_quick_writes_everything_and_resumes(tmp_path, monkeypatch):
    cheap = ["--methods", "input", "pca", "median", "paper-weights", "paper"]
    main(["--quick", "--out", str(tmp_path), *cheap])
    written = {path.name for path in tmp_path.iterdir()}
    for table in ("cubes-gaussian", "cubes-mixed", "videos-background", "videos-tv", "timing"):
        assert {f"{table}.csv", f"{table}.md", f"{table}.tex"} <= written
    assert len([name for name in written if name.endswith(".png")]) == 9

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
    main(["cubes", "--quick", "--out", str(tmp_path), *cheap])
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


@pytest.mark.parametrize("best", [1, 3, 7])
def test_a_rank_walks_to_its_best_value_from_either_side(best):
    def run(method, task, weights, least):
        scores = {"mpsnr": -abs(weights["rank"] - best)}
        return {"id": str(weights), "weights": weights, "target": "mpsnr", "scores": scores}

    outcome = search.search(SimpleNamespace(run=run), "pca", CUBE, effort=0, walk=True)
    assert outcome.best["weights"] == {"rank": best}


def test_a_method_gets_as_much_of_the_correction_as_helps_it(tmp_path):
    task = tasks.cube_task("a", tasks.cropped_cube(None, "a", 32, 8), 2, 0, "impulses-first", True)
    assert runs.best_debiased(task, task.truth)[0] == 0
    dark = tasks.cube_task("a", np.full((32, 24, 8), 0.1, np.float32), 2, 0, "impulses-first", True)
    stores = (runs.Store(tmp_path, debias=debias) for debias in (False, True))
    plain, debiased = (store.run("pca", dark, {"rank": 0}, np.inf) for store in stores)
    assert debiased["share"] == 1
    assert debiased["scores"]["mpsnr"] > plain["scores"]["mpsnr"] + 10

    # A later trial that loses must not spoil the saved run without the correction.
    runs.Store(tmp_path, redo=("pca",), debias=True).run("pca", dark, {"rank": 0}, -np.inf)
    assert json.loads((tmp_path / f"{plain['id']}.json").read_text())["complete"]


def test_carried_weights_follow_the_size():
    earlier = {"shape": [50, 50, 80], "weights": {"tv": 0.02, "sparse": 3.0, "rank": 4.0}}
    assert search.first_weights("lrtv", CUBE, earlier) == {"tv": 0.005, "sparse": 3.0, "rank": 4.0}


def test_the_committed_weights_serve_every_row():
    def carried(folder, part):
        carry = Path(tables.__file__).parent / "measured" / folder
        return {run["method"] for run in _carried(SimpleNamespace(carry=[carry]), part)}

    for part, knobs in (("cubes", methods.CUBE_KNOBS), ("videos", methods.VIDEO_KNOBS)):
        assert carried("small", part) >= {name for name in knobs if knobs[name]} - {*methods.LATER}
    assert carried("debiased-small", "cubes") >= {*methods.LATER}


def test_full_takes_consecutive_frames_from_the_middle():
    assert arguments.parse(["--quick", "--full"]).consecutive
    assert not arguments.parse(["--quick", "--full", "--no-consecutive"]).consecutive
    whole = tasks.video_task(None, "made-up", None, 200, consecutive=True).data
    assert len(whole) == 12
    for consecutive, chosen in ((True, [4, 5, 6, 7]), (False, [0, 4, 7, 11])):
        clip = tasks.video_task(None, "made-up", None, 4, consecutive)
        np.testing.assert_array_equal(clip.data, whole[chosen])


def test_the_model_without_a_split_holds_the_same_first_cube_in_its_residual():
    def at_the_start(problem):
        unsplit = ablations.Unsplit(problem.options, problem)
        return admm.finish(unsplit, admm.start(unsplit))

    cube = tasks.cropped_cube(None, "made-up", 48, 80)
    result = hsi.solve(cube, driver=at_the_start)
    direction = np.linalg.svd(cube.reshape(-1, 8), full_matrices=False)[2][:1]
    np.testing.assert_allclose(result.clean, cube @ direction.T @ direction, atol=1e-5)
    assert not np.any(result.basis)
    assert not np.any(result.coefficients)


def test_the_row_without_tv_keeps_it_off():
    earlier = {"shape": [200, 200, 80], "weights": {"low_rank": 50.0, "sparse": 0.2}}
    expected = {"dominant_tv": 0, "low_rank": 50, "residual_tv": 0, "sparse": 0.2}
    assert search.first_weights("paper-no-tv", CUBE, earlier) == expected


def test_timings_are_means_over_the_cases_with_one_compilation_a_shape(monkeypatch):
    clock = iter([9.0, 1.0, 2.0, 5.0, 4.0])  # Two single steps and a solve; one and a solve.
    for module in ("experiments.bench.harness", "experiments.paper.timing"):
        monkeypatch.setattr(f"{module}.seconds", lambda *call: next(clock))
    inputs = [CUBE, tasks.Task("cube", 3, CUBE.data, CUBE.truth, {})]
    assert timing.measure(runs.Store(Path()), ["tnn"], inputs, []) == {"tnn": (3.0, 8.0)}


def test_each_panel_has_its_scores_under_it():
    cube = tasks.cropped_cube(None, "made-up", 48, 80)
    task = tasks.Task("cube", 3, cube, cube, {})
    run = {"target": "mpsnr", "scores": {"mpsnr": 29.344, "mssim": 0.9061, "ergas": 86.689}}
    store = SimpleNamespace(picture_of=lambda run: runs.picture(task, cube))
    panel = figures.one_band(store, [search.Outcome("snn", task, [run])]).axes[1]
    assert (panel.get_title(), panel.get_xlabel()) == ("SNN", "29.34/0.906/86.7")


def test_a_faint_restored_residual_fills_the_grey_scale(monkeypatch):
    cube = np.full((4, 4, 2), 0.5, np.float32)
    cube[0], cube[1] = (0.501, 0.499), (0.499, 0.501)
    result, given = SimpleNamespace(clean=cube, basis=np.ones(2)), []
    monkeypatch.setattr(methods, "solver", lambda *call: given.append(call[2]) or (lambda: result))
    run = {"target": "mpsnr", "scores": {"mpsnr": 30}, "weights": {"low_rank": 7.0}}
    outcome = search.Outcome("paper", tasks.Task("cube", 1, cube, cube, {}), [run])
    panel = figures.restored_splits(outcome).axes[-1]
    assert given == [{"low_rank": 7.0}]
    assert np.ptp(panel.images[0].get_array()) == pytest.approx(1, abs=0.01)
    assert panel.get_xlabel() == "black to white: ±0.001"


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
