"""What each part of `jaxtoss.restore` contributes: MPSNR in dB with that part taken away.

python -m experiments.ablation --data DIR [--cubes jasper urban]
"""

import argparse
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtoss
from experiments import restore_quality as quality
from experiments.pipe_tables import table
from jaxtoss import Restoration, metrics


def first_subspace(cube: np.ndarray) -> Restoration:
    """Hold the subspace at the principal directions of the noisy cube, at the usual rank."""
    found = jaxtoss.restore(cube).basis
    assert found is not None
    principal = jaxtoss.principal_subspace(cube, found.shape[1], center=True)
    return jaxtoss.restore(cube, basis=principal * found.any(axis=0))


def pixelwise(images: Array, sigma: Array, guide: Array, index: Array) -> Array:
    """No spatial prior: the guide is each pixel's own Wiener estimate."""
    return guide


def keep_nothing(residual: Array, impulse_density: Array) -> Array:
    return jnp.zeros_like(residual)


VARIANTS: dict[str, Callable[[np.ndarray], np.ndarray | Array]] = {
    "Everything": lambda y: jaxtoss.restore(y).clean,
    "Rank 1; the residual keeps further directions": lambda y: jaxtoss.restore(y, rank=1).clean,
    "Rank 1, dominant part alone": lambda y: _dominant_alone(jaxtoss.restore(y, rank=1)),
    "Subspace fixed at the noisy cube's": lambda y: first_subspace(y).clean,
    "Gaussian likelihood": lambda y: jaxtoss.restore(y, impulse_density=0, saturation=False).clean,
    "No spatial prior": lambda y: jaxtoss.restore(y, prior=pixelwise, options=_ONCE).clean,
    "No prior for rare features": lambda y: jaxtoss.restore(y, residual_prior=keep_nothing).clean,
}
_ONCE = jaxtoss.Options(max_steps=1)
NOISES = {
    "Case 1": quality.paper_case(1),
    "Case 3": quality.paper_case(3),
    "σ = 0.1": quality.gaussian(0.1),
}


def _dominant_alone(result: Restoration) -> Array:
    return result.dominant + result.residual.mean(axis=(0, 1))


def measure(variant: str, cube: np.ndarray) -> list[float]:
    def restore(noisy: Array) -> np.ndarray:
        return np.asarray(VARIANTS[variant](np.asarray(noisy)))

    scores = [float(metrics.mpsnr(cube, restore(corrupt(cube)))) for corrupt in NOISES.values()]
    return [*scores, quality.line_kept(cube, restore)]


def main() -> None:
    parser = argparse.ArgumentParser(description="Take jaxtoss.restore apart; means over cubes.")
    _, cubes = quality.cubes_from(parser)
    rows = (
        [variant, *np.mean([measure(variant, cube) for cube in cubes.values()], axis=0)]
        for variant in VARIANTS
    )
    print(table(["Variant", *NOISES, "Line kept, %"], rows))


if __name__ == "__main__":
    main()
