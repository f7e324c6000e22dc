"""Dense float64 algebra that shares no code with the package."""

import numpy as np
from scipy import ndimage, optimize


def degrade(x, kernel, scale, mode="wrap"):
    return ndimage.correlate(np.asarray(x, float), np.asarray(kernel, float)[..., None], mode=mode)[::scale, ::scale]


def degrade_varying(x, grid, scale, mode="wrap"):
    """Every kernel blurs the whole picture, and SciPy interpolates each one's share."""
    shape = np.array(x.shape[:2]) // scale
    total = 0
    for cell, unit in zip(np.ndindex(grid.shape[:2]), np.eye(len(grid) * grid.shape[1]), strict=True):
        zoom = shape / grid.shape[:2]
        share = ndimage.zoom(unit.reshape(grid.shape[:2]), zoom, order=1, mode="nearest", grid_mode=True)
        total += share[..., None] * degrade(x, grid[cell], scale, mode)
    return total


def degrade_centred(x, kernel, scale):
    """With each LR pixel in the middle of its HR pixels, which is found by moving the blurred picture's spectrum."""
    spectrum = ndimage.fourier_shift(np.fft.fftn(degrade(x, kernel, 1)), ((1 - scale) / 2, (1 - scale) / 2, 0))
    return np.fft.ifftn(spectrum).real[::scale, ::scale]


def patch_matrix(x, size, scale):
    """(h, w, channels, size * size)"""
    shifts = range(-(size // 2), size // 2 + 1)
    return np.stack([np.roll(x, (-i, -j), (0, 1))[::scale, ::scale] for i in shifts for j in shifts], -1)


def rows(y, x, size, scale, boundary):
    matrix = patch_matrix(np.asarray(x, float), size, scale)
    if boundary == "valid":
        keep = np.ix_(*([m for m in range(n // scale) if size // 2 <= m * scale < n - size // 2] for n in x.shape[:2]))
        matrix, y = matrix[keep], y[keep]
    return matrix.reshape(-1, size * size), np.ravel(y)


def solve_k(y, x, kernel, alpha, scale, boundary="wrap"):
    matrix, target = rows(y, x, len(kernel), scale, boundary)
    gram = matrix.T @ matrix + alpha * np.eye(kernel.size)
    return np.linalg.solve(gram, matrix.T @ target + alpha * kernel.ravel()).reshape(kernel.shape)


def solve_x(y, x, kernel, alpha, scale, boundary="wrap", weights=1):
    height, width, channels = x.shape
    basis = np.eye(height * width).reshape(height, width, -1)
    matrix = (patch_matrix(basis, len(kernel), scale) @ kernel.ravel()).reshape(-1, height * width)
    weights = counted(y, x, len(kernel), scale, boundary) * weights
    planes = []
    for c in range(channels):
        weighted = matrix.T * weights[..., c].ravel()
        gram = weighted @ matrix + alpha * np.eye(height * width)
        planes.append(np.linalg.solve(gram, weighted @ y[..., c].ravel() + alpha * x[..., c].ravel()))
    return np.stack(planes, -1).reshape(x.shape)


def counted(y, x, size, scale, boundary):
    """1 for each sample of y that this boundary uses, and 0 for the others."""
    inside = ndimage.minimum_filter(np.ones(x.shape), (size, size, 1), mode="constant")[::scale, ::scale]
    return inside if boundary == "valid" else np.ones(y.shape)


def weighted_k(y, x, kernel, alpha, scale, boundary="wrap", weights=1, constraint=None):
    """By SciPy's least-squares solvers on the stacked system."""
    roots = np.sqrt(counted(y, x, len(kernel), scale, boundary) * weights).ravel()
    matrix, target = rows(y, x, len(kernel), scale, "wrap")
    matrix = np.vstack([roots[:, None] * matrix, alpha**0.5 * np.eye(kernel.size)])
    target = np.r_[roots * target, alpha**0.5 * kernel.ravel()]
    if constraint is None:
        return np.linalg.lstsq(matrix, target)[0].reshape(kernel.shape)
    if constraint == "nonnegative":
        return optimize.nnls(matrix, target)[0].reshape(kernel.shape)
    # On the simplex the residual is (matrix - target) k, and a row of ones then only sets the solution's size.
    found = optimize.nnls(np.vstack([matrix - target[:, None], np.ones(kernel.size)]), np.r_[0 * target, 1])[0]
    return (found / found.sum()).reshape(kernel.shape)


def problem(seed, h, w, channels, size, scale):
    """y, x and an asymmetric kernel that do not fit one another."""
    rng = np.random.default_rng(seed)
    kernel = rng.random((size, size))
    return rng.random((h, w, channels)), rng.random((h * scale, w * scale, channels)), kernel / kernel.sum()


def psnr(a, b):
    return -10 * np.log10(np.mean((np.asarray(a, float) - b) ** 2) + 1e-20)


def centroid(plane):
    return np.array(ndimage.center_of_mass(np.asarray(plane, float)))


def gaussian(size, sigma, other=None):
    u, v = np.indices((size, size)) - size // 2
    kernel = np.exp(-((u + v) ** 2 / sigma**2 + (u - v) ** 2 / (other or sigma) ** 2) / 4)
    return kernel / kernel.sum()


def equations(jaxpr):
    """Every equation of a jaxpr, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for item in value if isinstance(value, tuple | list) else [value]:
                inner = getattr(item, "jaxpr", item)
                if hasattr(inner, "eqns"):
                    yield from equations(inner)
