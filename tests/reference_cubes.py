"""A cube defined by formula, on which the published MATLAB codes were run."""

import numpy as np


def formula_cubes(height=32, width=24, bands=8):
    """The clean and the noisy cube, in float64."""
    i, j, b = np.ogrid[:height, :width, :bands]
    checker = (i // 8 + j // 8) % 2
    clean = (
        0.45 + 0.2 * np.sin(0.3 * i + 0.2 * b) * np.cos(0.2 * j) + 0.2 * checker * (b + 1) / bands
    )
    return clean, formula_noise(clean)


def formula_noise(clean):
    """The cube with a tenth of impulses, and uniform noise elsewhere."""
    i, j, b = np.indices(clean.shape)
    draw = (31 * i**2 + 17 * j**2 + 13 * b**2 + 7 * i * j + 5 * j * b + 3 * i * b) % 101
    return np.where(draw < 5, 1.0, np.where(draw > 95, 0.0, clean + 0.2 * (draw / 100 - 0.5)))
