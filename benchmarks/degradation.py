"""Direct convolution against the FFT, for `degrade` and its adjoint: python benchmarks/degradation.py"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from measure import seconds
from tabulate import tabulate

from udke_jax.degradation import blur, direct

CASES = [  # Height, width, channels, kernel size and scale.
    *((side, side, 3, 11, 2) for side in (128, 256, 512)),
    *(
        (1032, 2052, 3, size, scale)
        for size, scale in ((7, 1), (11, 1), (11, 2), (15, 2), (21, 2), (15, 3), (19, 4), (33, 4))
    ),
    *((1032, 2052, channels, 11, 2) for channels in (1, 8)),
]


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for height, width, channels, size, scale in CASES:
        x, kernel = (jnp.asarray(rng.random(shape, np.float32)) for shape in ((height, width, channels), (size, size)))
        row = [f"{height}x{width}x{channels}", size, scale]
        pairs = (x, blur._blur_by_fft, direct.blur), (x[::scale, ::scale], blur._spread_by_fft, direct.spread)
        for image, *ways in pairs:
            calls = (partial(jax.jit(way, static_argnums=2), image, kernel, scale) for way in ways)
            by_fft, directly = seconds(*calls, budget=0.2)
            row.append(by_fft / directly)
        rows.append([*row, "direct" if direct.pays(height * width, channels, size, scale, x.dtype) else "FFT"])
    print(tabulate(rows, ["x", "k", "scale", "degrade", "adjoint", "chosen"], "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
