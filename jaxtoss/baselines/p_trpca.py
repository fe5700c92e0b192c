"""p-TRPCA (Yan, Guo 2024): min (1/n₃) Σₖ Σᵢ σᵢ(L̂ₖ)^p₁ + λ Σ|S|^p₂ with Y = L + S.

A reconstruction: the layout and the weights are those of the authors' video demo, but their solver
is not readable. The steps are those of ETRPCA, which they credit.
"""

from jax import Array

from jaxtoss import admm
from jaxtoss.baselines import solvers
from jaxtoss.baselines.etrpca import generalised_soft
from jaxtoss.baselines.on_video import ColourByPixel
from jaxtoss.baselines.tnn import TNN
from jaxtoss.prox import check_exponent


class Weights(admm.NonNegative):
    """λ = sparse / √(pixels · frames), p₁ = exponent, p₂ = sparse_exponent."""

    sparse: admm.Scalar = 1.0
    exponent: admm.Scalar = 1.0
    sparse_exponent: admm.Scalar = 0.7

    def __check_init__(self) -> None:
        check_exponent(self.exponent)
        check_exponent(self.sparse_exponent)


class PTRPCA(TNN):
    """TNN with both shrinkages made non-convex."""

    def shrink_singular(self, values: Array, tau: Array) -> Array:
        return generalised_soft(values, tau, self.weights.exponent)

    def shrink_sparse(self, values: Array, tau: Array) -> Array:
        return generalised_soft(values, tau, self.weights.sparse_exponent)


solve = solvers.for_videos(PTRPCA, Weights, ColourByPixel, "solve")
"""The background of a (frames, height, width[, channels]) video, in uint8 or in [0, 1]."""
