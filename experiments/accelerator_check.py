"""Run every solver on JAX's default device and on the CPU, and print a table to report.

    python -m experiments.accelerator_check [NAME ...] [--small]

The inputs are planted, so it needs no data. A solver passes if it ends closer to the truth than
its input was, and the two devices differ by a small share of that distance.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtoss
from experiments import inverse_problems
from experiments.bench.harness import Timing, timed
from jaxtoss import baselines, hsi, video
from jaxtoss.sweeping.scores import estimate_of

# Of the input's error. Rounding differs between devices, and may tip a threshold or a last step.
AGREEMENT = 0.05


class Scene(NamedTuple):
    given: np.ndarray
    truth: np.ndarray


def planted_cube(side: int, bands: int) -> Scene:
    """Two materials in rectangles, with Gaussian noise and impulses."""
    rng, (rows, columns, band) = np.random.default_rng(0), np.indices((side, side + 2, bands))
    inside = (rows // 9 + columns // 7) % 2
    truth = np.where(inside, 0.3 + 0.4 * band / bands, 0.6 - 0.2 * np.sin(3 * band / bands))
    noisy = np.where(rng.random(truth.shape) < 0.1, 1, rng.normal(truth, 0.02))
    return Scene(noisy.astype(np.float32), truth)


def planted_clip(side: int, frames: int) -> Scene:
    """A white square that crosses a colour gradient."""
    rows, columns, channel = np.indices((side, side + 2, 3))
    truth = 0.1 + 0.2 * (rows + columns) / side + 0.1 * channel
    clip, edge = np.repeat(truth[None], frames, axis=0), side // 5
    for time, frame in enumerate(clip):
        frame[5 * time * edge // 2 % (side - edge) :, time * side // frames :][:edge, :edge] = 1
    return Scene(clip.astype(np.float32), truth)


def solvers(small: bool) -> dict[str, tuple[Callable, Scene]]:
    """Each solver by name, with its input."""
    cube = planted_cube(*((18, 12) if small else (96, 48)))
    clip = planted_clip(*((12, 12) if small else (64, 40)))
    return {
        "hsi.solve": (hsi.solve, cube),
        "video.solve": (video.solve, clip),
        "restore": (jaxtoss.restore, cube),
        "background": (jaxtoss.background, clip),
        "declared": (lambda y: inverse_problems.inpaint(y, y < 1), cube),
        **{name: (method.solve, cube) for name, method in baselines.CUBE_METHODS.items()},
        **{
            name: (method.solve, clip)
            for name, method in baselines.VIDEO_METHODS.items()
            if name not in baselines.CUBE_METHODS
        },
    }


def run_on(device: Any, solver: Callable, data: np.ndarray) -> tuple[np.ndarray, Timing]:
    """The solver's estimate, and its times."""
    call, placed = jax.jit(lambda x: estimate_of(solver(x))), jax.device_put(data, device)
    timing = timed(lambda: call(placed), repeats=1)
    return np.asarray(call(placed)), timing


def check(solver: Callable, scene: Scene) -> tuple[bool, list[str]]:
    """Whether the solver passes, and the other cells of its row."""
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    expected, on_cpu = run_on(cpu, solver, scene.given)
    found, on_device = (expected, on_cpu) if device == cpu else run_on(device, solver, scene.given)
    unit = np.std(scene.given - scene.truth)
    error, apart = (np.sqrt(np.mean((found - x) ** 2)) / unit for x in (scene.truth, expected))
    compared = [f"{apart:.1e}", str(on_device), f"{on_cpu.warm / on_device.warm:.2g}"]
    cells = [f"{error:.2f}", str(on_cpu), *(["", "", ""] if device == cpu else compared)]
    return bool(error < 1 and apart < AGREEMENT), cells


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare every solver on this device and the CPU.")
    parser.add_argument("names", nargs="*", help="solvers to run; all by default")
    parser.add_argument("--small", action="store_true", help="tiny inputs, whose times mean little")
    arguments = parser.parse_args()
    every, device = solvers(arguments.small), jax.devices()[0]
    for name in set(arguments.names) - set(every):
        parser.error(f"there is no solver {name!r}; there are {', '.join(every)}")

    print(f"jaxtoss {jaxtoss.__version__}, JAX {jax.__version__}, on {device.device_kind}.")
    if device.platform == "cpu":
        print("JAX sees no GPU or TPU, so there is nothing to compare with the CPU.")
    print("Errors are root mean squares, over that of the input.\n")
    print("| Solver | | Error | CPU | From the CPU's | Device | Speed-up |\n" + "|---" * 7 + "|")
    failures = 0
    for name in arguments.names or every:
        try:
            passed, cells = check(*every[name])
        except (NotImplementedError, jax.errors.JaxRuntimeError) as error:
            passed, cells = False, [str(error).splitlines()[0].replace("|", "/")]
        failures += not passed
        print(f"| {name} | {'passed' if passed else 'FAILED'} | {' | '.join(cells)} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
