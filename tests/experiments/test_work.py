import jax
import numpy as np
import pytest

from experiments.bench.work import work_of


def test_a_loop_of_products_is_counted_once_a_round():
    x, y = np.ones((300, 200), np.float32), np.ones((200, 200), np.float32)
    loop = jax.jit(lambda x, y, rounds: jax.lax.fori_loop(0, rounds, lambda _, x: x @ y, x))
    program = loop.lower(x, y, 5).compile()
    work = work_of(program, x, y, 5)
    assert work.flops == 5 * 2 * 300 * 200 * 200
    # A round reads x and y and writes the product, which XLA then copies to the loop's state.
    a_round = (work.moved - work_of(program, x, y, 1).moved) / 4
    assert a_round == pytest.approx(4 * x.nbytes + y.nbytes, rel=1e-3)
