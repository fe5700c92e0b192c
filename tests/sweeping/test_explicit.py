"""What a sweep is told, it does in silence. Where it has to guess, it says so."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxtoss import Options, baselines, metrics, sweep, tune

pytestmark = pytest.mark.filterwarnings("error:jaxtoss had to guess")
ONES, GAINS = np.ones(3, np.float32), {"gain": [1.0, 9.0]}


def scale(x, w):
    return x * w.gain


def mse_loss(result, reference):
    return jnp.mean((result - reference) ** 2)


def relative_error(y_true, y_pred):
    return jnp.sum((y_true - y_pred) ** 2) / jnp.sum(y_true**2)


def test_the_direction_of_a_score():
    with pytest.warns(UserWarning, match="a higher 'score' is better") as caught:
        sweep(scale, [ONES], GAINS, mse_loss, reference=ONES).best()
    assert caught[0].filename == __file__
    stated = sweep(scale, [ONES], GAINS, mse_loss, reference=ONES, minimize=True)
    assert stated.best().point == {"gain": 1}
    assert sweep(scale, [ONES], GAINS, reference=1.1 * ONES).best().point == {"gain": 1}

    cube = np.ones((2, 2, 2), np.float32)
    scores = {"far": mse_loss, "size": jnp.sum, "mine": metrics.ergas}
    table = sweep(
        scale, [cube], GAINS, scores, reference=cube, minimize={"far": True, "size": False}
    )
    assert [table.best(name).point["gain"] for name in scores] == [1, 9, 1]


def test_tune_warns_once_of_each_guess():
    arguments = {"reference": 2 * ONES, "score": relative_error, "steps": 2}
    with pytest.warns(UserWarning, match="had to guess") as caught:
        tune(scale, [ONES], {"gain": 1.0}, **arguments)
    assert len(caught) == 2
    stated = {"minimize": True, "score_arguments": ("reference", "result"), "data_axis": None}
    assert tune(scale, ONES, {"gain": 1.0}, **arguments, **stated).history[0] == 1 / 4


def test_the_order_of_a_scores_arguments():
    def run(**stated):
        return sweep(scale, [ONES], {"gain": 4.0}, relative_error, reference=ONES, **stated).scores

    with pytest.warns(UserWarning, match=r"\(y_true, y_pred\) are \(result, reference\)"):
        assert run() == 9 / 16
    assert run(score_arguments=("reference", "estimate")) == 9
    takes = {"all": ("data", "result", "reference")}
    three = {"all": lambda a, b, c: (100 * a + 10 * b + c).mean(), "sum": jnp.sum}
    table = sweep(scale, [ONES], {"gain": 2.0}, three, reference=3 * ONES, score_arguments=takes)
    assert (table["all"], table["sum"]) == (123, 6)


def test_the_data_axis():
    clip, mean = np.arange(120.0).reshape(2, 3, 4, 5), baselines.VIDEO_METHODS["mean"].solve
    with pytest.warns(UserWarning, match="a stack of 2 data sets, and not one data set"):
        sweep(mean, clip)
    np.testing.assert_allclose(sweep(mean, clip, data_axis=None).scores.background, clip.mean(0))
    table = sweep(mean, clip, data_axis=-1)
    np.testing.assert_allclose(table.scores.background, np.moveaxis(clip.mean(0), -1, 0))
    table = sweep(scale, jnp.asarray(clip), {"gain": 2.0}, mse_loss, reference=clip, data_axis=1)
    np.testing.assert_allclose(table.scores, np.mean(clip**2, axis=(0, 2, 3)), rtol=1e-6)
    assert sweep(lambda d: d["a"] + d["b"], {"a": 1.0, "b": 2.0}, data_axis=None).scores == 3


def test_a_reference_that_may_be_one_for_all_or_one_each():
    with pytest.warns(UserWarning, match="share the reference"):
        sweep(scale, [ONES] * 3, GAINS, reference=ONES)


def test_whole_numbers_are_real_wherever_the_solver_takes_fractions():
    def solver(x, *, rate=0.5, options: Options | None = None):
        return x * options.growth**40 * rate**-1

    assert sweep(solver, [1.0], {"growth": [2], "rate": [2]}).scores == 2.0**39


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data_axis": "first"}, "data_axis must be an axis"),
        ({"data_axis": 1}, "has data_axis=0"),
        ({"data": ONES, "data_axis": 1}, "needs arrays"),
        ({"score_arguments": ("truth", "result")}, "must be among"),
        ({"score_arguments": ("reference", "result"), "reference": None}, "pass reference="),
        ({"minimize": {"loss": True}}, "names 'loss', but the scores are"),
        ({"minimize": "yes"}, "True or False"),
    ],
)
def test_bad_statements_are_named(arguments, message):
    call = {"solver": scale, "data": [ONES], "grid": GAINS, "score": mse_loss, "reference": ONES}
    with pytest.raises(ValueError, match=message):
        sweep(**call | arguments)
