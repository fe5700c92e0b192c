import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtoss
from jaxtoss import admm, hsi, metrics, noise, tune
from jaxtoss.models import Penalty
from jaxtoss.tuning import holdout
from tests.sweeping import cases

# Most calls here are in the released style, which leaves the direction to a guess.
pytestmark = pytest.mark.filterwarnings("ignore:jaxtoss had to guess")


class Pair(admm.NonNegative):
    a: float = 1.0
    b: float = 1.0


def logs(x, weights: Pair | None = None):
    return x * jnp.log(jnp.stack([weights.a, weights.b]))


TARGET = np.log([20.0, 0.05])


@pytest.mark.parametrize("gradient", ["smoothed", "exact"])
def test_it_finds_a_planted_optimum(gradient):
    score = {"loss": lambda y, truth: jnp.sum((y - truth) ** 2)}
    tuned = tune(logs, [1.0, 2.0], reference=[TARGET, 2 * TARGET], score=score, gradient=gradient)
    np.testing.assert_allclose([tuned.weights.a, tuned.weights.b], [20, 0.05], rtol=0.1)
    assert tuned.history[0] == pytest.approx(2.5 * np.sum(TARGET**2))
    assert tuned.score == tuned.history.min()


def test_only_the_smoothed_gradient_climbs_stairs_that_each_slope_down():
    def stairs(y):
        height = -jnp.sum((y - TARGET) ** 2)
        return 2 * jnp.round(50 * height) / 50 - height

    assert tune(logs, [1.0], score=stairs).score > -0.05
    assert tune(logs, [1.0], score=stairs, gradient="exact", steps=10).score < -17


def test_it_gets_further_along_a_slanted_ridge_than_plain_adam():
    def ridge(y):
        return -3 * jnp.abs(y[0] - 2 * y[1]) - 0.3 * jnp.abs(y[0] + y[1] - 3)

    adam = optax.adam(optax.exponential_decay(1.1, 16, 0.2))
    tuned, plain = (tune(logs, [1.0], score=ridge, optimizer=one) for one in (None, adam))
    np.testing.assert_allclose(np.log([tuned.weights.a, tuned.weights.b]), [2, 1], atol=0.3)
    assert tuned.score > plain.score


def test_it_leaves_a_plateau_and_keeps_clear_of_failures():
    def cliff(y):
        return jnp.where(y[0] < -3, jnp.nan, jnp.maximum(-y[0], 1))

    tuned = tune(logs, [1.0], score=cliff, only="a")
    assert 2.7 < tuned.score <= 3
    assert tuned.weights.b == 1
    assert np.isnan(tuned.history).any()


def test_a_weight_of_zero_stays_off():
    tuned = tune(lambda x, w: x * (w.a + w.b), [1.0], Pair(1, 0), reference=3.0)
    assert tuned.weights.b == 0
    assert tuned.weights.a == pytest.approx(3, rel=0.05)


def test_plain_weights_do_not_turn_negative_but_a_free_array_may():
    def solver(x, w):
        by_band = Penalty(w["by_band"], None).weight
        return jnp.concatenate([by_band + w["off"], w["bias"]])

    start = {"by_band": np.array([1.0, 0.0]), "off": 0.0, "bias": np.zeros(1)}
    found = tune(solver, [1.0], start, reference=-np.ones(3), steps=3).weights
    assert found["off"] == found["by_band"][1] == 0
    assert found["bias"][0] < 0 < found["by_band"][0] < 0.5


def test_a_network_is_tuned_by_its_exact_gradient():
    inputs = np.random.default_rng(0).standard_normal((30, 4))
    layer = eqx.nn.Linear(4, 4, key=jax.random.key(0))
    arguments = {"reference": -inputs, "optimizer": optax.adam(0.1), "steps": 100}
    tuned = tune(lambda x, net: jax.vmap(net)(x), [inputs], layer, **arguments)
    np.testing.assert_allclose(tuned.weights.weight, -np.eye(4), atol=0.03)


def smooth(cube, weights):
    """A Gaussian blur of each band."""
    frequencies = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in cube.shape[:2]))[..., None]
    spectrum = jnp.fft.fft2(cube, axes=(0, 1)) * jnp.exp(-20 * weights.width**2 * frequencies)
    return jnp.fft.ifft2(spectrum, axes=(0, 1)).real


def test_hidden_entries_find_nearly_the_best_blur():
    wave = np.sin(np.arange(48) * np.pi / 8)
    clean = np.float32(0.5 + 0.3 * np.outer(wave, wave)[..., None] * np.ones(12))
    noisy = noise.gaussian(jax.random.key(0), clean, 0.15)
    grid = {"width": np.geomspace(0.1, 5, 30)}
    best = jaxtoss.sweep(smooth, [noisy], grid, metrics.mpsnr, reference=clean).best()
    tuned = tune(smooth, noisy, {"width": 0.3})
    assert metrics.mpsnr(clean, smooth(noisy, tuned.weights)) > best.score - 0.5


@pytest.mark.parametrize("solver", [lambda cube: cube, lambda cube, mask=None: cube])
def test_no_hidden_value_reaches_the_solver(solver):
    cube = jnp.arange(1.0, 401).reshape(10, 10, 4)
    blinded, score = holdout.hide(solver, 0.25, seed=0)
    seen = blinded(cube)
    hidden = seen != cube
    assert hidden.sum() == 100
    assert not np.isin(cube[hidden], seen).any()
    assert score(cube + jnp.where(hidden, 0.1, 5), cube) == pytest.approx(20, abs=0.01)


def test_the_papers_model_reaches_its_grid():
    best = cases.sweep_cubes().best()
    tuned = tune(hsi.solve, cases.NOISY, reference=cases.CLEAN)
    assert isinstance(tuned.weights, hsi.Weights)
    assert tuned.score > max(best.score - 0.1, tuned.history[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": lambda x, w: x}, "pass the starting weights"),
        ({"weights": np.ones((3, 3, 3))}, "reference="),
        ({"weights": {"a": [1, 2]}}, "a grid is for sweep"),
        ({"weights": Pair([1, 2], 1)}, "a grid is for sweep"),
        ({"weights": Pair(0, 0)}, "no weight to tune"),
        ({"only": ["c"]}, "no weight 'c'"),
        ({"reference": None}, "only cubes"),
        ({"reference": None, "hidden": 1}, "share between"),
        ({"score": lambda y: y}, "one number"),
        ({"score": lambda y: jnp.nan * y.sum()}, "not finite"),
        ({"steps": 0}, "steps"),
        ({"gradient": "fast"}, "smoothed"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tune(**{"solver": logs, "data": [1.0], "reference": TARGET} | arguments)
