import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtoss import Options, Status, admm


class Contract(admm.Problem):
    """x ← rate · x from 1. Step `poison` spoils x, or only a part that the residual never sees."""

    rate: float
    poison: float = -1
    hidden_poison: float = -1

    def init(self):
        return jnp.ones(2), jnp.zeros(1)

    def step(self, state, index):
        x = jnp.where(index == self.poison, jnp.nan, self.rate * state[0])
        return (x, jnp.where(index == self.hidden_poison, jnp.inf, state[1])), x[0]

    def finish(self, state, end):
        return state[0][0], end


def contract(rate=0.5, **poison):
    return Contract(Options(max_steps=8, tolerance=0.1), rate, **poison)


def resumed(problem):
    progress = admm.start(problem)
    while not progress.done:
        progress = admm.advance(problem, progress, 3)
    return admm.finish(problem, progress)


@pytest.mark.parametrize("driver", [admm.solve, admm.unroll, admm.run_in_chunks, resumed])
@pytest.mark.parametrize(
    ("problem", "status", "steps"),
    [
        (contract(), Status.CONVERGED, 4),
        (contract(0.9), Status.STEP_LIMIT, 8),
        (contract(0.9, poison=4), Status.NON_FINITE, 4),
        (contract(0.9, poison=0), Status.NON_FINITE, 0),
        (contract(0.9, hidden_poison=4), Status.NON_FINITE, 4),
    ],
)
def test_every_driver_ends_on_the_last_good_iterate(driver, problem, status, steps):
    x, end = driver(problem)
    assert (end.status, end.steps) == (status, steps)
    assert_allclose(x, problem.rate**steps, rtol=1e-6)
    rounds = np.arange(1, 9)
    assert_allclose(end.history, problem.rate**rounds * (rounds <= steps), rtol=1e-6)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_each_member_of_a_vmap_has_its_own_status(self):
        batch = self.variant(jax.vmap(lambda r, p: admm.solve(contract(r, poison=p))))
        x, end = batch(jnp.array([0.5, 0.9, 0.9]), jnp.array([-1.0, -1, 2]))
        assert end.status.tolist() == [Status.CONVERGED, Status.STEP_LIMIT, Status.NON_FINITE]
        assert_allclose(x, [0.5**4, 0.9**8, 0.9**2], rtol=1e-6)


def test_the_gradient_is_that_of_the_steps_taken():
    assert_allclose(jax.grad(lambda rate: admm.solve(contract(rate))[0])(0.5), 4 * 0.5**3)


class Root(admm.Problem):
    """x ← w √(x − 0.2) from 1. At w = 0.5 the fourth step is NaN; at 1 none is."""

    w: float

    def init(self):
        return jnp.ones(())

    def step(self, x, index):
        new = self.w * jnp.sqrt(x - 0.2)
        return new, jnp.abs(new - x)

    def finish(self, x, end):
        return x


def root(w, max_steps=60):
    return admm.solve(Root(Options(max_steps, tolerance=0.0), w))


def root_slope(w, steps):
    x, slope = 1.0, 0.0
    for _ in range(steps):
        x, slope = w * (x - 0.2) ** 0.5, (x - 0.2) ** 0.5 + w * slope / (2 * (x - 0.2) ** 0.5)
    return slope


@pytest.mark.parametrize(
    "differentiate",
    [
        lambda ws: jnp.stack([jax.grad(root)(w) for w in ws]),
        jax.vmap(jax.grad(root)),
        jax.grad(lambda ws: jax.vmap(root)(ws).sum()),
        jax.vmap(jax.jacfwd(root)),
    ],
    ids=["grad", "vmap of grad", "grad of vmap", "forward"],
)
def test_a_failed_step_has_no_part_in_the_gradient(differentiate):
    expected = [root_slope(0.5, 3), root_slope(1.0, 60)]
    assert_allclose(differentiate(jnp.array([0.5, 1.0])), expected, rtol=1e-4)


@pytest.mark.parametrize("steps", [13, 53])
def test_nested_checkpoints_take_every_step_once(steps):
    def power(rate):
        return admm.solve(Contract(Options(steps, tolerance=0.0), rate))[0]

    assert_allclose(jax.value_and_grad(power)(0.9), (0.9**steps, steps * 0.9 ** (steps - 1)), 1e-4)


class Repeat(admm.Problem):
    x: jax.Array
    function: object

    def init(self):
        return self.x

    def step(self, x, index):
        return self.function(x), jnp.ones(())

    def finish(self, x, end):
        return x


class Network(eqx.Module):
    """Its Python numbers are sizes and switches, and none is declared static."""

    layers: list
    repeats: int = 2
    slope: float = 0.1

    def __call__(self, x):
        for layer in self.layers * self.repeats:
            x = jax.nn.leaky_relu(layer(x), self.slope) if self.slope > 0 else layer(x)
        return x


@pytest.mark.parametrize("driver", [admm.solve, admm.unroll])
def test_any_network_trains_through_the_driver(driver):
    convolution = eqx.nn.Conv2d(1, 1, 3, padding=1, key=jax.random.key(0))
    pools = [eqx.nn.AvgPool2d(3, 1, 1), eqx.nn.MaxPool2d(3, 1, 1)]
    network = Network([convolution, *pools, eqx.nn.Dropout(0.5, inference=True)])
    x = np.random.default_rng(0).random((1, 6, 6), np.float32)
    found = eqx.filter_grad(lambda n: driver(Repeat(Options(2, 0.0), x, n)).sum())(network)
    expected = eqx.filter_jit(eqx.filter_grad(lambda n: n(n(x)).sum()))(network)
    chex.assert_trees_all_close(found, expected, rtol=1e-4)


def test_unroll_differentiates_what_a_step_closes_over():
    def square(w):
        return admm.unroll(Repeat(Options(2, 0.0), jnp.ones(1), lambda x: w * x)).sum()

    assert jax.grad(square)(3.0) == 6


def test_whole_numbers_as_options_do_not_overflow():
    assert Options(penalty=jnp.int32(1), growth=2).penalty_at(40) == 2.0**40


def test_chunks_report_progress_and_can_be_interrupted():
    seen = []

    def report(steps, max_steps):
        seen.append((steps, max_steps))
        if steps == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        functools.partial(admm.run_in_chunks, report=report, seconds=0)(contract(0.9))
    assert seen == [(1, 8), (2, 8), (3, 8)]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_steps": 0}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"tolerance": -1}, "tolerance must be finite and not negative"),
        ({"penalty": 0}, "penalty must be above zero"),
        ({"growth": "fast"}, "growth must be a number"),
    ],
)
def test_bad_options_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Options(**given)
