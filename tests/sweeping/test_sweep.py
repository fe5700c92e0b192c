import csv
import functools
import io

import jax.numpy as jnp
import numpy as np
import pytest

from jaxtoss import Options, Status, admm, baselines, hsi, metrics, sweep
from jaxtoss.sweeping import NOT_RUN
from tests.sweeping import cases

# Most calls here are in the released style, which leaves the sweep to guess.
pytestmark = pytest.mark.filterwarnings("ignore:jaxtoss had to guess")


class Line(admm.NonNegative):
    gain: float = 1.0
    offset: float = 0.0


def line(x, weights: "Line | None" = None, *, power=1, options=None):
    assert isinstance(power, int)
    weights = weights or Line()
    extra = 0 if options is None else options.tolerance
    return weights.gain * x**power + weights.offset + extra


DATA = np.array([[1.0, 1.0], [3.0, 3.0]])
EXPECTED = np.array([[[1, 11, 21], [2, 12, 22]], [[3, 13, 23], [6, 16, 26]]])
GRID = {"gain": [1, 2], "offset": [0, 10.0, 20]}


def mean(result):
    return result.mean()


@pytest.mark.parametrize(
    "grid",
    [
        GRID,
        Line([1, 2], (0, 10, 20)),
        Line(jnp.array([1.0, 2.0]), np.arange(3) * 10),
        {"gain": range(1, 3), "offset": np.linspace(0, 20, 3), "power": 1},
    ],
)
@pytest.mark.parametrize(
    "data", [DATA, jnp.asarray(DATA), list(DATA), tuple(DATA), dict(enumerate(DATA))]
)
def test_every_form_of_grid_and_data_gives_named_axes(grid, data):
    table = sweep(line, data, grid, score=mean)
    assert table.axes == {"data": (0, 1), "gain": (1, 2), "offset": (0, 10, 20)}
    np.testing.assert_array_equal(table, EXPECTED)
    assert table.best() == (Line(2, 20), 24, {"gain": 2, "offset": 20}, (1, 2))


@pytest.mark.parametrize(
    ("solver", "points"),
    [
        (line, [Line(2, 1), Line(0.5, 0)]),
        (line, [{"gain": 2, "offset": 1}, {"gain": 0.5}]),
        (lambda x, w: w[0] * x + w[1]["b"], [(2, {"b": 1}), (0.5, {"b": 0})]),
        (lambda x, w: w["a"] * x + w.b, [{"a": 2, "b": 1}, {"a": 0.5, "b": 0}]),
        (lambda x, w: w[0] * x + w[1], np.array([[2, 1], [0.5, 0]])),
        (lambda x, a, b: a * x + b, [{"a": 2.0, "b": 1.0}, {"a": 0.5, "b": 0.0}]),
    ],
)
def test_a_list_of_any_pytrees_is_one_axis(solver, points):
    assert sweep(solver, DATA, points, mean).scores.tolist() == [[3, 0.5], [7, 1.5]]


def test_keywords_and_options_are_axes_too():
    solver = functools.partial(line, options=Options(max_steps=3))
    table = sweep(solver, [DATA[1]], {"power": [1, 2], "tolerance": [0, 0.5], "gain": 2}, mean)
    assert table.scores.tolist() == [[[6, 6.5], [18, 18.5]]]


def test_data_sets_may_differ_in_shape_if_the_scores_do_not():
    data = {"a": np.ones(2), "b": np.ones(5), "c": np.full(2, 2)}
    assert sweep(line, data, {"gain": [1, 2]}, jnp.sum).scores.tolist() == [[2, 4], [5, 10], [4, 8]]
    with pytest.raises(ValueError, match="differ in shape"):
        sweep(line, data, {"gain": [1, 2]})


@pytest.mark.parametrize(
    ("score", "reference", "expected"),
    [
        (lambda result, data: (result - data).mean(), None, [1, 3]),
        (lambda result, clean: (result - clean).mean(), [DATA[0], -DATA[1]], [1, 9]),
        (lambda truth, result: (result - truth).mean(), {1: DATA[0], 0: DATA[1]}, [-1, 5]),
        (lambda reference, estimate: (estimate - reference).mean(), 10 * DATA, [-8, -24]),
        (lambda result, clean: (result - clean).mean(), np.array([0.0, 2.0]), [1, 5]),
    ],
)
def test_scores_get_their_references(score, reference, expected):
    assert sweep(line, DATA, {"gain": 2}, score, reference=reference).scores.tolist() == expected


def test_a_dict_of_stacks_is_a_batch_of_dicts():
    data = {"noisy": np.arange(3.0), "clean": np.ones(3)}
    table = sweep(lambda d, w: w * d["noisy"], data, [2.0], lambda y, d: y - d["clean"])
    assert table.scores.tolist() == [[-1], [1], [3]]


def test_a_tuple_of_stacks_is_a_batch_of_tuples():
    table = sweep(lambda d, w: w * d[0], (np.arange(3.0), np.ones(3)), [2.0], lambda y, d: y - d[1])
    assert table.scores.tolist() == [[-1], [1], [3]]


def test_a_reference_alone_gives_decibels():
    assert sweep(line, [DATA[0]], {"offset": 0.1}, reference=DATA[0]).scores == pytest.approx([20])


def test_a_single_cube_or_clip_is_not_taken_for_a_stack():
    left_out = sweep(hsi.solve, cases.NOISY[0], cases.GRID, lambda r: r.clean.sum(), where=False)
    assert list(left_out.axes) == list(cases.GRID)
    clip = np.arange(5 * 6 * 7 * 3, dtype=np.uint8).reshape(5, 6, 7, 3)
    table = sweep(baselines.VIDEO_METHODS["mean"].solve, clip)
    np.testing.assert_allclose(table.scores.background, clip.mean(axis=0), rtol=1e-6)


def test_a_failed_member_spoils_no_other():
    class Root(admm.Problem):
        x: float

        def init(self):
            return self.x

        def step(self, x, index):
            return jnp.sqrt(x) - 1, jnp.sqrt(x)

        def finish(self, x, end):
            return end

    def solver(x, w):
        return admm.solve(Root(Options(3, tolerance=1.5), x * w))

    table = sweep(solver, [1.0], [-1.0, 1.0, 1e9], lambda r: -r.steps, chunk=3)
    assert table.status.tolist() == [[Status.NON_FINITE, Status.CONVERGED, Status.STEP_LIMIT]]
    assert table.best().weights == 1
    with pytest.raises(ValueError, match="every point failed"):
        sweep(lambda x, w: x * jnp.sqrt(w), [1.0], [-1.0]).best()


def test_best_knows_which_way_is_better():
    scores = {"size": mean, "error": lambda y: jnp.abs(y.mean() - 12)}
    table = sweep(line, {"a": DATA[0], "b": DATA[1]}, GRID, scores)
    assert table.best().point == {"gain": 2, "offset": 20}
    assert table.best(minimize=True).point == {"gain": 1, "offset": 0}
    assert table.best("error").point == {"gain": 1, "offset": 10}
    assert table.best("error", data="a").point == {"gain": 2, "offset": 10}
    cube = cases.CLEAN[0]
    assert sweep(line, [cube], GRID, metrics.ergas, reference=cube).best().weights == Line(1, 0)


def test_members_can_be_left_out():
    table = sweep(line, DATA, GRID, mean, where=EXPECTED < 20)
    np.testing.assert_array_equal(table.scores, np.where(EXPECTED < 20, EXPECTED, np.nan))
    np.testing.assert_array_equal(table.status == NOT_RUN, EXPECTED >= 20)


def test_the_csv_has_a_row_a_member_and_no_formula(tmp_path):
    table = sweep(line, {'=cmd,"x"': DATA[1]}, [Line(2, 1), Line(1, 0)], lambda y: -y.mean())
    with pytest.raises(ValueError, match="open file"):
        table.to_csv(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open("w") as file:
        table.to_csv(file)
    assert list(csv.reader(io.StringIO((tmp_path / "t.csv").read_text()))) == [
        ["data", "gain", "offset", "score", "status", "steps", "format_version"],
        ['\'=cmd,"x"', "2", "1", "-7.0", "converged", "0", "1"],
        ['\'=cmd,"x"', "1", "0", "-3.0", "converged", "0", "1"],
    ]


def test_float64_data_gets_float64_weights(x64):
    assert sweep(line, [np.ones(1)], {"gain": [0.1] * 2}, mean, chunk=1).scores[0, 1] == 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"gian": [1]}}, "no 'gian'; it has gain, offset"),
        ({"grid": {"gain": []}}, "no values for gain"),
        ({"grid": {"gain": [1, -1]}}, "gain must be finite and not negative"),
        ({"grid": []}, "at least one"),
        ({"grid": 3}, "dict of name"),
        ({"data": []}, "no data"),
        ({"data": ["jasper"]}, "real numbers"),
        ({"solver": "paper"}, "must be a function"),
        ({"score": "mpsnr"}, "must be a function"),
        ({"score": metrics.mpsnr}, "pass reference="),
        ({"score": lambda y: None}, "expected a number"),
        ({"score": lambda y: float(y.mean())}, "traced"),
        ({"reference": [1, 2, 3], "score": lambda y, r: y - r}, "2 data sets but 3 references"),
        ({"where": [True] * 5}, "where must have the shape"),
        ({"memory": 0}, "memory"),
        ({"chunk": 0}, "chunk"),
        ({"devices": []}, "devices"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sweep(**{"solver": line, "data": DATA, "grid": GRID, "score": mean} | arguments)
