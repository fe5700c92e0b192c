import functools

import chex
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
