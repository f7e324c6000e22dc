"""Recover a camera's blur kernel from a sharp picture and a small, noisy one of the same scene."""

import numpy as np
from scipy import ndimage
from skimage import data

import udke_jax as udke


def main() -> float:
    sharp = data.astronaut() / 255

    # Stand in for the camera: a short diagonal shake, borders that do not wrap, and sensor noise.
    true = ndimage.gaussian_filter(np.diag([0, 0, 0, 1, 2, 3, 4, 1, 0, 0, 0.0]), 0.8)
    true /= true.sum()
    small = ndimage.correlate(sharp, true[..., None], mode="reflect")[::2, ::2]
    small += np.random.default_rng(0).normal(0, 2 / 255, small.shape)

    # "valid" leaves out the pixels that saw beyond the sharp picture's edge.
    found = udke.solve_k(small, sharp, np.zeros((11, 11)), alpha=0.1, scale=2, boundary="valid")

    error = float(np.linalg.norm(found - true) / np.linalg.norm(true))
    print(f"the recovered kernel is within {error:.1%} of the true one")
    return error


if __name__ == "__main__":
    main()
