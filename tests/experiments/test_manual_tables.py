"""`make scores` and `make bench`: what they write into a page, and when they measure again."""

import itertools
import re

import numpy as np
import pytest

from experiments import held_out, manual
from experiments.pipe_tables import table
from experiments.sweep import recorded

PAGE = "Before\n\n<!-- measured: a b -->\n\n| Old |\n|---|\n| 0 |\n\nAfter\n\n| Own |\n|---|\n"


def test_a_table_is_replaced_only_when_all_its_parts_are_known():
    parts = {name: table(["Name", "dB"], [[name, 1.234]]) for name in "ab"}
    assert manual.filled(PAGE, {"a": parts["a"]}, "c0de") == PAGE
    assert manual.filled(manual.filled(PAGE, parts, "01d"), parts, "c0de") == (
        "Before\n\n<!-- measured: a b; code c0de -->\n\n"
        "| Name | dB |\n|---|--:|\n| a | 1.23 |\n| b | 1.23 |\n\nAfter\n\n| Own |\n|---|\n"
    )


def test_the_best_is_bold_among_the_rivals_and_a_gap_is_empty():
    made = table(["", "a", "b", "c", "d"], [["x", 2.004, 2, np.nan, 9]], best=max, among=slice(3))
    assert made.splitlines()[-1] == "| x | **2.00** | **2.00** |  | 9.00 |"


def test_it_resumes_after_a_failure_and_starts_anew_when_the_code_changes(tmp_path, monkeypatch):
    (data := tmp_path / "data").mkdir()
    (code := tmp_path / "jaxtoss").mkdir()
    (code / "solver.py").write_text("old")
    (page := tmp_path / "README.md").write_text(PAGE)
    (tmp_path / "counting.py").write_text(
        "def measure(name, data, scratch):\n"
        "    with open(log := data.parent / 'log', 'a') as file:\n"
        "        file.write(name)\n"
        "    assert log.read_text() != 'ab'\n"
        "    return {name: f'| Calls |\\n|---|\\n| {log.read_text()} |'}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from counting import measure

    def update(*names):
        return manual.update(measure, names, data, workers=1, again=False, root=tmp_path)

    assert update("a", "b") == ["b"] and page.read_text() == PAGE
    assert update("a", "b") == [] and "| a |\n| abb |\n" in page.read_text()
    assert manual.marks(tmp_path) == dict.fromkeys("ab", manual.code_hash(tmp_path))
    (code / "solver.py").write_text("new")
    assert update("a") == [] and (tmp_path / "log").read_text() == "abba"
    assert manual.marks(tmp_path)["a"] != manual.code_hash(tmp_path)


def test_every_table_of_scores_or_times_in_the_manual_is_measured():
    for page in manual.pages():
        blocks = page.read_text("utf-8").split("\n\n")
        for before, block in itertools.pairwise(blocks):
            if re.search(r"\| \**\d+\.\d\d+\**( ×)? \|", block, re.MULTILINE):
                assert before.startswith("<!-- measured: "), f"{page.name}: {block[:60]}"


def test_each_gain_is_over_the_model_before(tmp_path):
    scores, signs = enumerate([recorded.FIRST, *recorded.CHANGES]), (("a", 3), ("b", -1))
    rows = (f"{name},{scene},iid,{k * k * sign}" for k, name in scores for scene, sign in signs)
    (tmp_path / "summary.csv").write_text("\n".join(["method,scene,case,mpsnr_mean", *rows]))
    lines = recorded.gains(tmp_path / "summary.csv").splitlines()[2:]
    assert [line.split(" | ")[-2:] for line in lines] == [
        [f"{n}.0", "1 |"] for n in range(1, 10, 2)
    ]


@pytest.mark.parametrize("name", held_out.SCENES)
def test_a_held_out_scene_is_clean_enough_to_be_a_truth(data, name):
    truth = held_out.load(data, name)
    assert truth.shape[2] >= 8 and min(truth.shape[:2]) >= 25
    spectra = truth.reshape(-1, truth.shape[2]).astype(float)
    left = 1 / np.diag(np.linalg.inv(np.cov(spectra.T)))  # Of each band, given the others.
    assert np.sqrt(left.mean()) < held_out.SIGMA / 2
