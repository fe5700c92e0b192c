"""Planted cubes with a known truth."""

import numpy as np
from scipy.ndimage import gaussian_filter

from jaxtoss import Status

SHAPE = 48, 48, 32


def planted(shape=SHAPE, seed=0):
    """Four materials in patches, so rank three about the mean."""
    rng = np.random.default_rng(seed)
    fields = gaussian_filter(rng.normal(size=(*shape[:2], 4)), (3, 3, 0))
    shares = np.exp(30 * fields)
    phase = np.linspace(0, 1, shape[2]) * np.array([[2], [5], [8], [11]])
    spectra = 0.45 + 0.3 * np.sin(phase + np.arange(4)[:, None])
    return (shares / shares.sum(axis=2, keepdims=True) @ spectra).astype(np.float32)


TRUTH = planted()
ROWS, COLUMNS = np.mgrid[:48, :48]
NORMAL = np.random.default_rng(1).standard_normal(SHAPE, np.float32)
UNIFORM = np.random.default_rng(2).random(SHAPE, np.float32)
NOISY = TRUTH + np.float32(0.05) * NORMAL


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x, float))))


def error(result, where=..., truth=TRUTH):
    assert result.status == Status.CONVERGED
    return rms((np.asarray(result.clean) - truth)[where])


DIM = (TRUTH * np.linspace(0.05, 1.3, 48)[:, None, None]).astype(np.float32)


def shot(truth, photons, read_noise=0.0):
    counts = np.random.default_rng(8).poisson(photons * truth) + read_noise * NORMAL
    return np.float32(counts / photons)


HIT = UNIFORM < 0.004
GAP = (UNIFORM > 0.99) & (COLUMNS != 30)[..., None]
STRIPE, DEAD = np.s_[:, 5:45:4, 3:30:5], np.s_[:, 30, 7]


def damaged():
    cube = NOISY + np.float32(1.5) * HIT
    cube[STRIPE] += 0.3 * np.sign(NORMAL[:1, :10, :6])
    cube[DEAD] = 0
    return np.where(GAP, np.nan, cube)


def projection_error(noisy, truth, rank=4):
    """That of the scene's own subspace, which no spectral method beats on white noise."""
    basis = np.linalg.svd(truth.reshape(-1, truth.shape[2]), full_matrices=False)[2][:rank]
    return rms(noisy @ basis.T @ basis - truth)
