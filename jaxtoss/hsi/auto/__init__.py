"""The self-tuning rank-r TOSS model behind `jaxtoss.restore`."""

from jaxtoss.hsi.auto.likelihood import Noise
from jaxtoss.hsi.auto.patches import PatchPrior
from jaxtoss.hsi.auto.rare import keep_rare
from jaxtoss.hsi.auto.solver import restore

__all__ = ["Noise", "PatchPrior", "keep_rare", "restore"]
