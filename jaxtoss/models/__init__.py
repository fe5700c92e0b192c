"""Declare a TOSS model by its data terms and penalties; the library derives its ADMM."""

from jaxtoss.models.iteration import Estimate
from jaxtoss.models.model import Model
from jaxtoss.models.operators import Blur, Gradient
from jaxtoss.models.terms import Data, Denoiser, Penalty, Split

__all__ = ["Blur", "Data", "Denoiser", "Estimate", "Gradient", "Model", "Penalty", "Split"]
