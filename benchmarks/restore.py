"""`udke.restore` with total variation and the true kernels on Levin's set: python benchmarks/restore.py SET

SET holds blurred/, sharp/ and kernels/.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

import udke_jax as udke
from udke_jax.evaluation.metrics import best_shifted, psnr
from udke_jax.evaluation.protocols import LEVIN_BORDER

NOISES = (1.0, 2.0, 2.55)  # The set does not state its own. The last is the customary 1%.


def total_variation(image: jax.Array, sigma: jax.Array) -> jax.Array:
    """Chambolle's projection, for `|x - image|^2 / 2 + 0.8 sigma TV(x)`."""
    weight = 0.8 * sigma

    def gradient(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])

    def primal(dual: jax.Array) -> jax.Array:
        return image - weight * jax.linear_transpose(gradient, image)(dual)[0]

    def step(_: int, dual: jax.Array) -> jax.Array:
        slope = 0.24 / weight * gradient(primal(dual))
        return (dual + slope) / (1 + jnp.sqrt((slope**2).sum(0) + 1e-12))

    return primal(jax.lax.fori_loop(0, 15, step, jnp.zeros((2, *image.shape))))


@jax.jit
def restored(y: jax.Array, kernel: jax.Array, noise: float) -> jax.Array:
    return udke.restore(y, udke.Blur(kernel, scale=1), total_variation, noise).clip(0, 1)


def read(path: Path) -> np.ndarray:
    return np.atleast_3d(Image.open(path)) / 255


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path)
    folder = parser.parse_args().set
    inner = np.s_[LEVIN_BORDER:-LEVIN_BORDER, LEVIN_BORDER:-LEVIN_BORDER]
    for noise in NOISES:
        scores = []
        for path in sorted((folder / "blurred").iterdir()):
            truth = read(folder / "sharp" / path.name)
            result = np.asarray(restored(read(path), np.load(folder / "kernels" / f"{path.stem}.npy"), noise))
            scores.append(psnr(best_shifted(result, truth, LEVIN_BORDER)[inner], truth[inner]))
        print(f"noise {noise}: {np.mean(scores):.2f} dB on {len(scores)} pictures, the worst {min(scores):.2f}")


if __name__ == "__main__":
    main()
