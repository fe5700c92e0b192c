import functools
import itertools
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np

from jaxtoss import admm, io, restore, tiling
from jaxtoss.tiling.cubes import Run
from jaxtoss.tiling.devices import Devices
from jaxtoss.tiling.solvers import solver_of
from tests.tiling import cheap

_halved = jax.jit(lambda cube: cube / 2)


def restored(solve, devices=None):
    """The cheap scene, and the most tiles that were read and not yet written."""
    cube, ahead = cheap.scene(), [0]
    result = np.zeros_like(cube)
    scene = tiling.Scene(io.CubeReader(cube, io.Metadata(), (Path(__file__),), "npy"))
    run = Run(scene, (48, 48), solver_of(solve, scene.survey.fitted, gaps=False))
    read, thread = scene.mosaic, threading.current_thread()

    class Sink:
        dtype = cube.dtype

        def write(self, block, rows, columns):
            assert threading.current_thread() is thread
            result[rows, columns] = block
            ahead.append(ahead[-1] - 1)

    def mosaic(windows):
        assert threading.current_thread() is thread
        ahead.append(ahead[-1] + 1)
        return read(windows)

    scene.mosaic = mosaic
    sinks, on_tile = {"cube": Sink()}, lambda done, total: done or ahead.append(0)
    run.restore(sinks, devices or Devices(), lambda *_: None, on_tile)
    return result, max(ahead[len(run.samples) + 1 :])


def test_three_tiles_are_in_flight_and_compile_once(compilations):
    arrivals, company = itertools.count(), threading.Barrier(3, timeout=60)
    same = jax.jit(lambda cube: cube + 0)

    def solve(cube, **more):
        if "noise" in more:
            if next(arrivals) < 3:
                company.wait()
            cube = np.asarray(same(cube))
        return cheap.solve(cube, **more)

    expected = restored(cheap.solve)[0]
    compilations.clear()
    result, ahead = restored(solve, Devices(3))
    assert ahead == 4 and len(compilations) == 1 and len(jax.local_devices()) == 1
    assert np.array_equal(result, expected)


def test_the_real_solver_compiles_nothing_and_ignores_its_company(compilations):
    arrivals, company = itertools.count(), threading.Barrier(3, timeout=60)

    def driver(problem):
        if next(arrivals) < 3:
            company.wait()
        return admm.run_in_stages(problem)

    result, ahead = restored(functools.partial(restore, driver=driver), Devices(3))
    assert ahead == 4 and not compilations and np.array_equal(result, restored(restore)[0])


def on_a_device(cube, used=None, **more):
    halved = _halved(cube)
    if used is not None:
        used |= halved.devices()
    return cheap.solve(np.asarray(halved), **more)


def test_four_devices_give_the_result_of_one(tmp_path):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    command = [sys.executable, "-m", "tests.tiling.test_devices", tmp_path / "four.npy"]
    root = Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | {"XLA_FLAGS": flags}, check=True)
    assert np.array_equal(np.load(tmp_path / "four.npy"), restored(on_a_device)[0])


if __name__ == "__main__":
    used = set()
    np.save(sys.argv[1], restored(lambda cube, **more: on_a_device(cube, used, **more))[0])
    assert len(used) == 4
    used.clear()
    with jax.default_device(jax.devices()[2]):
        restored(lambda cube, **more: on_a_device(cube, used, **more))
    assert used == {jax.devices()[2]}
