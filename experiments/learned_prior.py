"""A learned TOSS model: two small networks, trained through the unrolled solver.

    python -m experiments.learned_prior --data DIR

Each round moves the estimate towards the data, splits it, and hands the coefficient images to one
network and the orthogonal residual to the other. Neither depends on the number of bands.
"""

import argparse
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

import jaxtoss
from experiments import datasets
from jaxtoss import admm, metrics, noise, prox, toss
from jaxtoss._numerics.arrays import as_float, check_cube, matmul
from jaxtoss.results import Restoration

ROUNDS, RANK, WIDTH, CROP = 4, 5, 16, 24


class DominantNetwork(eqx.Module):
    """Three convolutions that denoise each coefficient image, guided by the first."""

    layers: list[eqx.nn.Linear]
    round_bias: Array

    def __init__(self, key: Array) -> None:
        sizes = zip((2, WIDTH, WIDTH), (WIDTH, WIDTH, 1), jax.random.split(key, 3), strict=True)
        self.layers = [eqx.nn.Linear(9 * a, b, use_bias=False, key=k) for a, b, k in sizes]
        self.round_bias = jnp.zeros((ROUNDS, RANK, 1, 1, WIDTH))

    def __call__(self, coefficients: Array, index: Array) -> Array:
        images = jnp.moveaxis(coefficients, 2, 0)[..., None]
        # Differences from the centre pixel make the network blind to the images' levels.
        pairs = jnp.concatenate([images, jnp.broadcast_to(images[:1], images.shape)], axis=-1)
        detail = 4 * (_windows(pairs) - jnp.tile(pairs, 9))
        first, second, last = (layer.weight.T for layer in self.layers)
        hidden = jax.nn.relu(matmul(detail, first) + self.round_bias[index, : len(images)])
        hidden = jax.nn.relu(matmul(_windows(hidden), second))
        return coefficients + jnp.moveaxis(matmul(_windows(hidden), last)[..., 0], 0, 2) / 4


class ResidualNetwork(eqx.Module):
    """A perceptron that rebuilds each entry of the residual from its local means."""

    hidden: eqx.nn.Linear
    output: eqx.nn.Linear

    def __init__(self, key: Array) -> None:
        first, second = jax.random.split(key)
        self.hidden = eqx.nn.Linear(3, 4, use_bias=False, key=first)
        self.output = eqx.nn.Linear(4, 3, key=second)

    def __call__(self, residual: Array) -> Array:
        spatial = _blur(_blur(residual, 0), 1)
        means = jnp.stack([spatial, _blur(spatial, 2), _blur(_blur(residual, 2), 2)]).reshape(3, -1)
        energy = jnp.tanh(matmul(self.hidden.weight, 20 * means)) ** 2
        assert self.output.bias is not None
        gates = jax.nn.sigmoid(matmul(self.output.weight, energy) + self.output.bias[:, None] - 2)
        return (gates * means).sum(axis=0).reshape(residual.shape)


class Weights(eqx.Module):
    """All that is learned: the networks, and each round's step size and outlier bound."""

    dominant: DominantNetwork
    residual: ResidualNetwork
    log_step: Array
    log_bound: Array

    def __init__(self, key: Array) -> None:
        first, second = jax.random.split(key)
        self.dominant, self.residual = DominantNetwork(first), ResidualNetwork(second)
        self.log_step, self.log_bound = jnp.zeros(ROUNDS), jnp.full(ROUNDS, np.log(0.15))


class _Model(admm.Problem[tuple[Array, Array], Restoration]):
    cube: Array
    basis: Array
    weights: Weights

    def init(self) -> tuple[Array, Array]:
        return matmul(self.cube, self.basis), jnp.zeros_like(self.cube)

    def step(self, state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        weights, estimate = self.weights, self._joined(state)
        pull = prox.clip(self.cube - estimate, jnp.exp(weights.log_bound[index]))
        moved = estimate + jnp.exp(weights.log_step[index]) * pull
        coefficients = matmul(moved, self.basis)
        residual = weights.residual(moved - matmul(coefficients, self.basis.T))
        new = weights.dominant(coefficients, index), residual
        return new, admm.relative(jnp.sum((new[0] - state[0]) ** 2), jnp.sum(new[0] ** 2))

    def finish(self, state: tuple[Array, Array], end: admm.Solution) -> Restoration:
        clean = self._joined(state)
        parts = {"basis": self.basis, "coefficients": state[0]}
        return Restoration(clean=clean, removed=self.cube - clean, **parts, **end.diagnostics)

    def _joined(self, state: tuple[Array, Array]) -> Array:
        return matmul(state[0], self.basis.T) + state[1]


def solve(cube: ArrayLike, weights: Weights, basis: Array | None = None) -> Restoration:
    """Restore a (height, width, bands) cube in [0, 1], by default in its principal subspace."""
    cube = as_float(check_cube(cube)[0])
    basis = _subspace(cube) if basis is None else basis
    return admm.unroll(_Model(admm.Options(ROUNDS, tolerance=0.0), cube, basis, weights))


def train(
    scenes: Sequence[np.ndarray], case: int, steps: int, report: Callable[[int, float], object]
) -> Weights:
    """Adam on the MPSNR of random crops. `report` gets the mean of every 100 steps."""
    rng = np.random.default_rng(0)
    noisy = [np.asarray(noise.corrupt(jax.random.key(k), c, case)) for k, c in enumerate(scenes)]
    bases = [_subspace(cube) for cube in noisy]
    side = min(CROP, *(size for cube in scenes for size in cube.shape[:2]))
    rate = optax.cosine_decay_schedule(1e-2, steps, 0.01)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    @eqx.filter_jit
    def update(
        weights: Weights, state: optax.OptState, crop: ArrayLike, clean: ArrayLike, basis: Array
    ) -> tuple:
        loss, gradient = eqx.filter_value_and_grad(
            lambda w: -metrics.mpsnr(clean, solve(crop, w, basis).clean)
        )(weights)
        moves, state = optimizer.update(gradient, state)
        return eqx.apply_updates(weights, moves), state, -loss

    weights = Weights(jax.random.key(0))
    state, scores = optimizer.init(eqx.filter(weights, eqx.is_array)), []
    for step in range(1, steps + 1):
        k = int(rng.integers(len(scenes)))
        top, left = (rng.integers(size - side + 1) for size in scenes[k].shape[:2])
        window, turns = np.s_[top : top + side, left : left + side], int(rng.integers(4))
        crop, clean = (np.rot90(cube[window], turns) for cube in (noisy[k], scenes[k]))
        weights, state, score = update(weights, state, crop, clean, bases[k])
        scores.append(float(score))
        if step % 100 == 0 or step == steps:
            report(step, float(np.mean(scores[-100:])))
    return weights


def _subspace(cube: ArrayLike) -> Array:
    return toss.principal_subspace(cube, min(RANK, np.shape(cube)[2]))


def _windows(images: Array) -> Array:
    """Each pixel's 3 × 3 neighbourhood, side by side: (n, h, w, c) to (n, h, w, 9c)."""
    padded = jnp.pad(images, [(0, 0), (1, 1), (1, 1), (0, 0)])
    height, width = images.shape[1:3]
    return jnp.concatenate(
        [padded[:, i : i + height, j : j + width] for i, j in np.ndindex(3, 3)], -1
    )


def _blur(x: Array, axis: int) -> Array:
    return (jnp.roll(x, 1, axis) + 2 * x + jnp.roll(x, -1, axis)) / 4


def main(argv: list[str] | None = None) -> None:
    """Train, then print the MPSNR on unseen scenes beside that of the other TOSS models."""
    parser = argparse.ArgumentParser(description="Train a learned prior and test it.")
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("JAXTOSS_DATA"), help="folder of real data")
    add("--train", nargs="+", default=["pavia", "reno"], metavar="SCENE")
    add("--test", nargs="+", default=["jasper", "urban", "cave", "dc10"], metavar="SCENE")
    add("--case", type=int, choices=noise.CASES, default=3, help="the noise case")
    add("--steps", type=int, default=1200, help="of training")
    flags = parser.parse_args(argv)
    if flags.data is None:
        parser.error("name the folder of real data with --data or JAXTOSS_DATA")
    if seen := {name.lower() for name in flags.train} & {name.lower() for name in flags.test}:
        parser.error(f"{seen.pop()} is both a training and a test scene")
    try:
        scenes = [datasets.load_cube(flags.data, name) for name in flags.train]
        unseen = {name: datasets.load_cube(flags.data, name) for name in flags.test}
    except ValueError as error:
        parser.error(str(error))

    began = time.process_time()
    weights = train(scenes, flags.case, flags.steps, lambda n, db: print(f"step {n}: {db:.2f} dB"))
    count = sum(leaf.size for leaf in jax.tree.leaves(weights))
    print(f"{count:,} parameters, trained in {time.process_time() - began:.0f} core-seconds\n")
    paper = jaxtoss.hsi.Weights(low_rank=100.0 if flags.case == 3 else 300.0)
    methods = {
        "Paper's model": lambda cube: jaxtoss.hsi.solve(cube, paper),
        "Untrained": lambda cube: solve(cube, Weights(jax.random.key(0))),
        "Learned": lambda cube: solve(cube, weights),
        "`restore`": jaxtoss.restore,
    }
    print(f"| Scene | {' | '.join(methods)} |\n|{'---|' * (1 + len(methods))}")
    for name, clean in unseen.items():
        noisy = noise.corrupt(jax.random.key(100), clean, flags.case)
        scores = [metrics.mpsnr(clean, method(noisy).clean) for method in methods.values()]
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)


if __name__ == "__main__":
    main()
