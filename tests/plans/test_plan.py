from pathlib import Path

import pytest

from jaxtoss.plans import methods
from jaxtoss.plans.plan import make_plan, read_file

ROOT = Path(__file__).parents[2]
FILE = """# µ stays fixed
version = 1
scenes = ["jasper"]
method = "lrtv"
cases = [1, "non-iid"]
seed = 4
[grid]
tv = "1e-3:1e-1:3"
sparse = [2, 5.0]
"""


def grids(plan):
    return {method.label: method.grid for method in methods.resolve(plan)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("case", [str, str.upper, str.title])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending, case):
    text = case(FILE).replace("Μ", "µ").replace("\n", ending)
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    plan = make_plan(read_file(tmp_path / "s.toml"))
    assert (plan.scenes, plan.cases, plan.seeds) == ((case("jasper"),), (1, "non-iid"), (4,))
    assert grids(plan) == {"lrtv": {"tv": [0.001, 0.01, 0.1], "sparse": [2, 5]}}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/sweep/*.toml")), ids=lambda p: p.name
)
def test_the_committed_plans_can_be_run(path):
    assert any(len(grid) >= 2 for grid in grids(make_plan(read_file(path))).values())


def test_each_method_gets_its_own_axes_and_the_common_ones_that_it_has():
    settings = {
        "scenes": "a",
        "methods": {"v1.0": "rctv", "B": "PCA", "C": "tnn"},
        "grid": {"rank": [2, 3], "V1.0": {"TV": 0.5, "rank": 4}, "C": {"max-steps": 9}},
    }
    expected = {"v1.0": {"rank": [4], "tv": [0.5]}, "B": {"rank": [2, 3]}, "C": {"max_steps": [9]}}
    assert grids(make_plan(settings)) == expected
    picked = make_plan(settings, {"methods": ["b", "mnf"], "grid": {"RANK": "7"}})
    assert grids(picked) == {"B": {"rank": [7]}, "mnf": {"rank": [7]}}
