"""The paper's cube model, declared: the reference that the tuned solver is tested against."""

from functools import partial

from jax.typing import ArrayLike

from jaxtoss import admm, prox, toss
from jaxtoss._numerics import subspace
from jaxtoss._numerics.arrays import as_float, check_cube
from jaxtoss.hsi.paper import DEFAULTS, Weights
from jaxtoss.models import Data, Gradient, Model, Penalty, Split


def model(
    cube: ArrayLike,
    weights: Weights | None = None,
    *,
    mask: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    rank: int = 1,
    p: admm.Scalar = 1.0,
    orthogonal: bool = False,
    periodic: bool = True,
    refit: bool = False,
) -> Model:
    """½‖A ×₃ U + R + S − Y‖² + λ₁ TV(A) + λ₂ ‖R‖_{L,Sp} + λ₃ TV(R) + λ₄ ‖S‖₁.

    The arguments are as in `hsi.solve`. Minimising over S turns the squared error into Huber's.
    The model is not convex, so the path matters: it starts as `solve` does, and has its schedule.

    >>> import jax.numpy as jnp
    >>> len(model(jnp.ones((8, 8, 4))).penalties)
    3
    """
    w = admm.weights_or_default(weights, Weights)
    y, seen = check_cube(cube, mask)
    data = Data(y, mask=seen, prox=partial(prox.prox_huber, bound=w.sparse))
    penalties = [
        Penalty(w.dominant_tv, prox.prox_l1, Gradient((0, 1), periodic=periodic), "coefficients"),
        Penalty(w.low_rank, partial(prox.prox_log_schatten, p=p), on="residual"),
        Penalty(w.residual_tv, prox.prox_l1, Gradient((0, 1, 2), periodic=periodic), "residual"),
    ]
    split = Split(basis, rank=rank, orthogonal=orthogonal, refit=refit)
    # Starting R from the noisy residual, and not from zero, ends several dB lower.
    y = as_float(y) if seen is None else subspace.filled(as_float(y), seen, 2)
    start = toss.split(y, toss.principal_subspace(y, rank) if basis is None else basis).dominant
    return Model(data, penalties, split, start=start, relaxation=1.0, options=DEFAULTS)
