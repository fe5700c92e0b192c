"""The paper's video model, declared: the reference that the tuned solver is tested against."""

import numpy as np
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss.models import Gradient, Model, Penalty, Split
from jaxtoss.prox import prox_l1
from jaxtoss.video.paper import Weights


def model(
    video: ArrayLike,
    weights: Weights | None = None,
    *,
    basis: ArrayLike | None = None,
    orthogonal: bool = False,
    periodic: bool = False,
    refit: bool = False,
) -> Model:
    """½‖A ×₁ U + R − X‖² + λ₁ TV(A) + λ₂ ‖R‖₁ + λ₃ TV(R), for floats in [0, 1].

    The arguments are as in `video.solve`. The background of each frame is the result's
    `dominant` part, and the foreground its `residual`.

    >>> video = np.full((9, 6, 6), 0.5)
    >>> video[4, 2:4, 2:4] = 1
    >>> bool(abs(model(video).solve().dominant - 0.5).max() < 0.05)
    True
    """
    if np.dtype(getattr(video, "dtype", float)).kind != "f":
        raise ValueError("the weights are for floats in [0, 1]; divide the video by its white")
    w = admm.weights_or_default(weights, Weights)
    basis = np.ones(np.shape(video)[:1]) if basis is None else basis
    penalties = [
        Penalty(w.background_tv, prox_l1, Gradient((1, 2), periodic=periodic), "coefficients"),
        Penalty(w.sparse, prox_l1, on="residual"),
        Penalty(w.foreground_tv, prox_l1, Gradient((0, 1, 2), periodic=periodic), "residual"),
    ]
    return Model(video, penalties, Split(basis, axis=0, orthogonal=orthogonal, refit=refit))
