"""The paper's two models in plain NumPy and SciPy, float64: the oracle, and the benchmarks' peer.

They take the same steps as the library, but share no code with it and are written the textbook
way, with a variable and a multiplier for each split, FFTs, and dense SVDs.
"""

import numpy as np
from scipy import fft


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def log_shrink(y, tau):
    """The closed form for p = 1."""
    discriminant = (y + 1) ** 2 - 4 * tau
    root = np.maximum((y - 1 + np.sqrt(np.maximum(discriminant, 0))) / 2, 0)
    better = (root - y) ** 2 / 2 + tau * np.log1p(root) < y**2 / 2
    return np.where((discriminant >= 0) & better, root, 0)


def shrink_tensor(x, tau):
    slices = np.moveaxis(np.fft.rfft(x, axis=2), 2, 0)
    u, s, vh = np.linalg.svd(slices, full_matrices=False)
    shrunk = (u * log_shrink(s, tau)[:, None, :]) @ vh
    return np.fft.irfft(np.moveaxis(shrunk, 0, 2), x.shape[2], axis=2)


def wrap_diff(x, axis):
    return np.roll(x, -1, axis) - x


def wrap_diff_t(x, axis):
    return np.roll(x, 1, axis) - x


def restore_cube(y, weights=(0.01, 300.0, 0.001, 0.1), *, steps, rank=1, penalty=0.18, growth=1.17):
    """The clean cube after `steps` rounds."""
    l1, l2, l3, l4 = weights
    y = np.asarray(y, np.float64)
    height, width, bands = y.shape
    pixels = y.reshape(-1, bands)
    mu = np.linalg.eigh(pixels.T @ pixels)[1][:, -rank:]
    rows, columns = (4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in (height, width))
    laplacian = (rows[:, None] + columns)[..., None]

    a, r = y @ mu, np.zeros_like(y)
    a_duals, z_dual, r_duals = [0 * a, 0 * a], 0 * r, [0 * r, 0 * r, 0 * r]
    rho = penalty
    for _ in range(steps):
        edges = [soft(wrap_diff(a, k) + a_duals[k], l1 / rho) for k in range(2)]
        a_duals = [a_duals[k] + wrap_diff(a, k) - edges[k] for k in range(2)]
        z = shrink_tensor(r + z_dual, l2 / rho)
        z_dual = z_dual + r - z
        s = soft(y - a @ mu.T - r, l4)

        rhs = (y - r - s) @ mu + rho * sum(wrap_diff_t(edges[k] - a_duals[k], k) for k in range(2))
        a = np.fft.ifft2(np.fft.fft2(rhs, axes=(0, 1)) / (1 + rho * laplacian), axes=(0, 1)).real

        sigma = rho * (0.02 + 10 * l3)
        rhs = y - a @ mu.T - s + rho * (z - z_dual) + 12 * sigma * r
        new_r = (rhs - sum(wrap_diff_t(r_duals[k], k) for k in range(3))) / (1 + rho + 12 * sigma)
        r_duals = [
            np.clip(r_duals[k] + sigma * wrap_diff(2 * new_r - r, k), -l3, l3) for k in range(3)
        ]
        r = new_r
        rho, a_duals, z_dual = rho * growth, [d / growth for d in a_duals], z_dual / growth
    return a @ mu.T + r


def diff(x, axis):
    return np.diff(x, axis=axis)


def diff_t(x, axis):
    return -np.diff(x, axis=axis, prepend=0, append=0)


def channel_background(x, weights=(0.001, 0.001, 0.1), *, steps):
    """The background and the foreground of one channel (frames, height, width)."""
    l1, l2, l3 = weights
    rho, rho_tv, relaxation = 0.02, 3.0, 1.7
    x = np.asarray(x, np.float64)
    root = np.sqrt(len(x))
    times, rows, columns = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in x.shape)
    a_diagonal = 1 + rho * (rows[:, None] + columns)
    r_diagonal = 1 + rho + rho_tv * (times[:, None, None] + rows[:, None] + columns)

    def constraints(a, r):
        return [diff(a, 0), diff(a, 1), r, diff(r, 0), diff(r, 1), diff(r, 2)]

    thresholds = [l1 / rho] * 2 + [l2 / rho] + [l3 / rho_tv] * 3
    projected = x.sum(axis=0) / root
    a, r = projected, x - projected / root
    copies = [soft(c, t) for c, t in zip(constraints(a, r), thresholds, strict=True)]
    duals = [c - z for c, z in zip(constraints(a, r), copies, strict=True)]
    for _ in range(steps):
        targets = [z - u for z, u in zip(copies, duals, strict=True)]
        a_rhs = projected + rho * sum(diff_t(targets[k], k) for k in range(2))
        r_rhs = x + rho * targets[2] + rho_tv * sum(diff_t(targets[3 + k], k) for k in range(3))
        a_hat, r_hat = fft.dctn(a_rhs, norm="ortho"), fft.dctn(r_rhs, norm="ortho")
        # A meets only the constant temporal component of R.
        a_hat = (a_hat * r_diagonal[0] - r_hat[0]) / (a_diagonal * r_diagonal[0] - 1)
        r_hat[0] -= a_hat
        a, r = fft.idctn(a_hat, norm="ortho"), fft.idctn(r_hat / r_diagonal, norm="ortho")
        for k, value in enumerate(constraints(a, r)):
            argument = relaxation * value + (1 - relaxation) * copies[k] + duals[k]
            copies[k] = soft(argument, thresholds[k])
            duals[k] = argument - copies[k]
    return a / root, r
