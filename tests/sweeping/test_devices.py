import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxtoss
from jaxtoss import prox
from jaxtoss.sweeping import devices
from tests.sweeping import cases


def launch(count, program):
    setup = f"import jax, json; jax.config.update('jax_num_cpu_devices', {count})\n"
    command = [sys.executable, "-c", setup + program]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE)


def answers(*processes):
    try:
        printed = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(text.splitlines()[-1]) for text in printed]


def test_a_sweep_equals_a_loop_on_one_device_and_on_four():
    program = """
from tests.sweeping import cases
import jaxtoss
cubes, stacks = cases.sweep_cubes(), cases.sweep_stacks()
rounds = []
jaxtoss.sweep(lambda x, w: x * w, [1.0], [1.0] * 9, chunk=1, report=rounds.append)
print(json.dumps([cubes.scores.tolist(), stacks["trace"].tolist(), len(rounds)]))
"""
    [(on_four, stacks, rounds)] = answers(launch(4, program))
    scores, steps = cases.loop_over_cubes()
    assert np.ptp(scores) > 1
    table = cases.sweep_cubes()
    np.testing.assert_allclose(table.scores, scores, atol=1e-4)
    np.testing.assert_array_equal(table.steps, steps)
    np.testing.assert_allclose(on_four, scores, atol=1e-4)
    np.testing.assert_allclose(stacks, cases.loop_over_stacks(), rtol=1e-5)
    assert rounds == 3


def test_two_processes_each_get_the_whole_sweep_and_notice_a_different_grid():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    program = """
jax.distributed.initialize("{address}", 2, {rank}, coordinator_bind_address="{address}",
                           cluster_detection_method="deactivate", initialization_timeout=200)
from tests.sweeping import cases
import jaxtoss
table = cases.sweep_stacks(chunk=2)
try:
    refusal = str(jaxtoss.sweep(cases.fade, cases.STACKS, [0.5, 0.1 + {rank}], data_axis=0))
except ValueError as error:
    refusal = str(error)
print(json.dumps([jax.device_count(), table["trace"].tolist(), refusal]))
"""
    hosts = [launch(1, program.format(address=address, rank=rank)) for rank in (0, 1)]
    for count, traces, refusal in answers(*hosts):
        assert count == 2
        np.testing.assert_allclose(traces, cases.loop_over_stacks(), rtol=1e-5)
        assert "same grid" in refusal


@pytest.mark.timeout(120, method="thread")
@pytest.mark.parametrize("resources", [{"threads": 8}, {"threads": 1, "chunk": 4}])
def test_threads_and_chunks_change_nothing_and_do_not_hang(resources):
    table = cases.sweep_stacks(**resources)
    np.testing.assert_allclose(table["trace"], cases.loop_over_stacks(), rtol=1e-5)
    assert len(np.unique(table["count"])) > 3


def test_only_solves_that_decompose_one_matrix_at_a_time_run_side_by_side(monkeypatch):
    widths = []
    monkeypatch.setattr(
        devices, "ThreadPoolExecutor", lambda n: widths.append(n) or ThreadPoolExecutor(n)
    )
    cases.sweep_stacks(threads=8)
    jaxtoss.sweep(lambda x, w: prox.prox_nuclear(x, w).sum(), list(cases.STACKS), [1.0], threads=8)
    assert widths == [1, 8]


def test_blas_has_one_thread_during_a_sweep_and_its_own_back_after_ctrl_c():
    def most_threads():
        pools = threadpoolctl.threadpool_info()
        return max(p["num_threads"] for p in pools if "scipy." in p["filepath"])

    def interrupt(table):
        assert most_threads() == 1
        raise KeyboardInterrupt

    cases.sweep_cubes(threads=8)
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        with pytest.raises(KeyboardInterrupt):
            cases.sweep_cubes(threads=8, report=interrupt)
        assert most_threads() == 2


def test_the_budget_narrows_the_chunk_and_refuses_what_cannot_fit():
    def hungry(x, w):
        return jnp.sort(jnp.outer(x, x * w).ravel())[-1]

    x, grid = np.arange(100.0), list(np.linspace(1, 2, 12))

    def rounds(memory):
        seen = []
        table = jaxtoss.sweep(hungry, [x], grid, chunk=12, memory=memory, report=seen.append)
        np.testing.assert_allclose(table.scores[0], 99**2 * np.array(grid), rtol=1e-6)
        return len(seen)

    assert rounds(1e9) == 1
    assert rounds(3.5 * 4 * 100**2) >= 4
    with pytest.raises(ValueError, match=r"one member needs .* raise memory="):
        rounds(1e4)


def test_a_longer_grid_or_a_new_lambda_does_not_compile_again(compilations):
    def run(count, offset):
        shift = np.full(300, offset)
        table = jaxtoss.sweep(lambda x, w: (x * w + shift).max(), [np.ones(300)], [2.0] * count)
        return table.scores[0, -1]

    assert run(5, 1.0) == 3
    compilations.clear()
    assert run(50, 7.0) == 9
    assert not compilations


def test_a_function_whose_globals_changed_is_not_stale():
    setting = {"gain": 2.0}

    def solver(x, w):
        return jax.lax.fori_loop(0, 2, lambda _, y: y * setting["gain"], x * w)

    assert jaxtoss.sweep(solver, [1.0], [1.0]).scores.item() == 4
    setting["gain"] = 3.0
    assert jaxtoss.sweep(solver, [1.0], [1.0]).scores.item() == 9


def test_a_sweep_runs_inside_jit_and_grad():
    def total(data, gains):
        return jaxtoss.sweep(
            lambda x, w: w.gain * x.sum(), data, {"gain": gains}, data_axis=0
        ).scores.sum()

    data, gains = jnp.arange(6.0).reshape(3, 2), jnp.array([1.0, 2.0])
    value, gradient = jax.jit(jax.value_and_grad(total, argnums=1))(data, gains)
    assert value == 45
    assert gradient.tolist() == [15, 15]
