import inspect

import pytest

from experiments import inverse_problems
from experiments.datasets import load_cube


@pytest.mark.parametrize("task", ["inpainting", "deblurring", "fusion"])
def test_each_model_beats_its_baseline_on_jasper_by_3_db(data, task):
    ours, theirs = inverse_problems.compare(
        getattr(inverse_problems, task), load_cube(data, "jasper")[:48, :48]
    )
    assert ours >= theirs + 3


@pytest.mark.parametrize("name", ["inpaint", "deblur", "fuse"])
def test_the_manual_shows_the_model_that_was_measured(pytestconfig, name):
    body = inspect.getsource(getattr(inverse_problems, name)).partition("\n")[2]
    assert body in (pytestconfig.rootpath / "docs/custom-model.md").read_text("utf-8")
