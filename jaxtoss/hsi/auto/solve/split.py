"""The split of a tile: its subspace U, and the noisy coefficient images N = white ×₃ Uᵀ.

Image k has the variance s²ₖ(p) = Σ_b U²_bk v_b(x_pb) / σ²_b at pixel p, and the correlation R
between pixels. The prior sees R^(−½) (A / s). That is linear in the data, so it keeps the cube's
rank and its mean, which a variance-stabilising transform does not at low counts.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import Tensor, at_least, dot, leading, loop, namespace
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.law.correlation import across_pixels
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.subspace import PILOT_BANDS, Directions, project

LEADING, WIDEST = 12, 24
"""The columns of a result's basis, which a caller's own prior gets too; and the most that the
default prior gets. Signal in further directions stays in the residual."""

# In noise levels, summed over the images. At about this contrast the two default priors tie.
_FAINT = 8


class Images(NamedTuple):
    """All that the passes of the prior need. Arrays of (height, width, r)."""

    basis: Tensor
    """U."""
    noisy: Tensor
    """N, with its holes filled."""
    guide: Tensor
    """Fixed, so that a rounding error which moves one patch to another group cannot snowball."""
    deviation: Tensor
    """s."""
    correlation: Tensor
    live: Tensor
    used: Tensor
    """(1, 1, r): 1 for the columns of U that are not zero."""
    faint: Tensor
    """Whether the scene hardly stands above the noise, even in its strongest directions."""

    def whiten(self, images: Tensor) -> Tensor:
        return across_pixels(images / self.deviation, self.correlation, -0.5)

    def colour(self, images: Tensor) -> Tensor:
        return across_pixels(images, self.correlation, 0.5) * self.deviation


def choose_basis(
    found: Directions, rank: int | None, held: Tensor | None, widest: int
) -> tuple[Tensor, Tensor]:
    """U, and the rank to report. It is of the given `rank`, the one `held`, or what stands out.

    `held` is in the solve's units.
    """
    xp, sharp, vectors = namespace(found.mean), found.sharp, found.blurred.vectors
    if held is not None:
        basis = orthonormal_columns(dot(sharp.whitening.forward.T, held))
        return basis, xp.any(held != 0, axis=0).sum(dtype=np.int32)
    if rank is not None:
        return vectors[:, :rank], xp.asarray(rank, np.int32)
    passing = xp.clip(found.blurred.rank, 1, widest)
    # An eigenvalue above 2 holds more signal than noise.
    strong = xp.minimum(sharp.rank, (sharp.values > 2).sum(dtype=np.int32))
    # The next direction is mostly signal in a few places, which the prior can tell.
    basis = leading(vectors, passing + 1, widest)
    spare = min(widest, len(basis)) - basis.shape[1] if widest == LEADING else 0
    return xp.pad(basis, [(0, 0), (0, spare)]), xp.maximum(passing, strong)


def images_of(
    cube: Tensor, found: Directions, basis: Tensor, noise: Noise, coverage: Coverage
) -> Images:
    """The working `cube` in the subspace."""
    xp, law, live = namespace(cube), Law.of(noise), coverage.live
    shares = dot(found.sharp.whitening.mixing.unmix, basis) ** 2 + 1e-12
    shares = shares / shares.sum(axis=0, keepdims=True)
    # Neighbouring bands brighten together, so one of every few stands for them.
    step = 1 + len(shares) // PILOT_BANDS
    shares = xp.pad(shares, [(0, -len(shares) % step), (0, 0)]).reshape(-1, step, basis.shape[1])
    shares = shares.sum(axis=1) / found.growth[0, :, ::step].T
    variance = sweep(
        lambda x: (dot(found.pilot.growth(x, law, step), shares), None), found.pilot.images
    )[0]
    deviation = xp.sqrt(variance * live + 1 - live)
    noisy = project(cube, found, basis)
    power, filled = coverage.mean((noisy / deviation) ** 2), fill_holes(noisy, live)
    guide = filled * at_least(1 - 1 / (power + 1e-30), 0.01) / deviation
    used = xp.any(basis != 0, axis=0).astype(cube.dtype)[None, None]
    return Images(
        basis,
        filled,
        guide,
        deviation,
        noise.pixel_correlation,
        live,
        used,
        (power - used).sum() < _FAINT**2,
    )


def fill_holes(images: Tensor, live: Tensor) -> Tensor:
    """`images` with each pixel that is not `live` set to a mean of ever more distant live ones."""
    xp, (height, width, _) = namespace(images), images.shape

    def widen(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        stack, reach = state
        summed = stack
        for axis, size in enumerate((height, width)):
            index = np.arange(size, dtype=np.int32)
            before, after = (xp.take(summed, index + d, axis, mode="clip") for d in (-reach, reach))
            summed = before + summed + after
        filled = summed / at_least(summed[..., -1:], 1)
        return xp.where(stack[..., -1:] > 0, stack, filled), reach + (reach + 1) // 2

    def has_holes(state: tuple[Tensor, Tensor]) -> Tensor:
        return (state[0][..., -1] == 0).any() & (state[1] < max(height, width))

    return loop(has_holes, widen, (xp.concatenate([images * live, live], axis=2), np.int32(1)))[0][
        ..., :-1
    ]
