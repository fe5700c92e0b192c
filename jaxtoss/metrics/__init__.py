"""Quality measures, each as f(reference, estimate), pure and usable under jit and vmap.

Cubes are (height, width, bands) in [0, 1], and a series of them has its dates first.
Background images are (height, width[, 3]) in 0..255.
"""

from jaxtoss.metrics.backgrounds import age, cqm, ms_ssim, pceps, peps, psnr, score_background
from jaxtoss.metrics.cubes import ergas, ergas_textbook, fsim, mpsnr, mssim, sam, score_cube

LOWER_IS_BETTER = frozenset({"ergas", "ergas_textbook", "sam", "age", "peps", "pceps"})

__all__ = [
    "LOWER_IS_BETTER",
    "age",
    "cqm",
    "ergas",
    "ergas_textbook",
    "fsim",
    "mpsnr",
    "ms_ssim",
    "mssim",
    "pceps",
    "peps",
    "psnr",
    "sam",
    "score_background",
    "score_cube",
]
