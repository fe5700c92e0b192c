"""The paper's models with one ingredient changed, to find where their gain comes from.

Each is a row of the tables like any other method, and gets a search of its own.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss import Restoration, admm, hsi, toss, video
from jaxtoss.baselines import Method


class Unsplit(admm.Problem[Any, Restoration]):
    """minimise ½‖R + S − Y‖² + λ₂ ‖R‖_{L,Sp} + λ₃ TV(R) + λ₄ ‖S‖₁, where R is the whole cube.

    It is the ADMM of `hsi.solve` with U = 0. The model is not convex, so it starts from the same
    cube: what would be the dominant part begins in R.
    """

    split: admm.Problem[Any, Restoration]

    def init(self) -> Any:
        state = self.split.init()
        dominant = toss.mode_product(state.coefficients, state.basis, 0)
        gone = {name: getattr(state, name) for name in ("coefficients", "dominant_edges", "basis")}
        zeros = jax.tree.map(jnp.zeros_like, gone)
        return state._replace(residual=dominant, low_rank=dominant, **zeros)

    def step(self, state: Any, index: Array) -> tuple[Any, Array]:
        return self.split.step(state, index)

    def finish(self, state: Any, end: admm.Solution) -> Restoration:
        return self.split.finish(state, end)


def _without_split(problem: admm.Problem[Any, Any]) -> Any:
    return admm.solve(Unsplit(problem.options, problem))


CUBE_METHODS = {
    "paper-orthogonal": Method(partial(hsi.solve, orthogonal=True), hsi.Weights),
    "paper-no-tv": Method(hsi.solve, hsi.Weights),
    "paper-no-split": Method(partial(hsi.solve, driver=_without_split), hsi.Weights),
}
VIDEO_METHODS = {
    "paper-orthogonal": Method(partial(video.solve, orthogonal=True), video.Weights),
    "paper-no-tv": Method(video.solve, video.Weights),
}
NAMES = frozenset({*CUBE_METHODS, *VIDEO_METHODS})
