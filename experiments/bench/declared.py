"""The declared video model against the tuned solver, to the same objective."""

from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp

from experiments.bench.harness import Row, in_turns, timed
from experiments.datasets import load_clip
from jaxtoss import Options, admm, video


def run(data: Path) -> Iterator[Row]:
    clip = jnp.asarray(load_clip(data, "HighwayI")[0][..., 1] / 255, jnp.float32)
    tuned, model = video.solve(clip), video.model(clip)
    goal = float(jax.jit(video.objective)(clip, tuned))

    problem, objective = model.problem(), eqx.filter_jit(type(model).objective)
    progress = admm.start(problem)
    while not (progress.done or objective(model, admm.finish(problem, progress)) <= goal):
        progress = admm.advance(problem, progress, 1)
    if objective(model, admm.finish(problem, progress)) > goal:
        raise RuntimeError("the declared model stopped above the tuned solver's objective")
    options = Options(max_steps=int(progress.steps))

    def declared() -> object:
        return video.model(clip).solve(options=options)

    compiling = timed(declared, repeats=1).compile
    ours, theirs = in_turns(declared, lambda: video.solve(clip), turns=2)
    yield Row(
        "`video.model` on one channel of HighwayI: time over `video.solve`'s, to its objective",
        ours / theirs,
        at_most=3,
        detail=f"{ours:.3g} s (compile {compiling:.2g} s) for {options.max_steps} steps, "
        f"against {theirs:.3g} s for {int(tuned.steps)}",
    )
