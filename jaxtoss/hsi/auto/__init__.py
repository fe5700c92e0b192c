"""The self-tuning rank-r TOSS model behind `jaxtoss.restore`."""

from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.check import Check
from jaxtoss.hsi.auto.solve.patches import PatchPrior
from jaxtoss.hsi.auto.solve.rare import keep_rare
from jaxtoss.hsi.auto.solver import restore

__all__ = ["Check", "Noise", "PatchPrior", "keep_rare", "restore"]
