"""Declare a TOSS model by its data terms and penalties; the library derives its ADMM."""

from jaxtoss.models.estimate import Estimate
from jaxtoss.models.model import Model
from jaxtoss.models.operators import Blur, Gradient, Patches
from jaxtoss.models.structure import Component, Split
from jaxtoss.models.terms import Data, Denoiser, Penalty, Poisson

__all__ = [
    "Blur",
    "Component",
    "Data",
    "Denoiser",
    "Estimate",
    "Gradient",
    "Model",
    "Patches",
    "Penalty",
    "Poisson",
    "Split",
]
