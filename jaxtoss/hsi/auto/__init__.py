"""The self-tuning rank-r TOSS model behind `jaxtoss.restore`."""

from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.findings import Check
from jaxtoss.hsi.auto.solve.patches import PatchPrior
from jaxtoss.hsi.auto.solve.rare import keep_rare
from jaxtoss.hsi.auto.solver import fit, restore

__all__ = ["Check", "Fit", "Noise", "PatchPrior", "Repair", "fit", "keep_rare", "restore"]
