"""Time and memory of both solvers beside their PyTorch peers: python benchmarks/solvers.py [--plot FILE]

It rewrites the tables in docs/solvers.md, and needs the torch extra. solver_peers.py compares with deepinv and scico.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
import torch
from matplotlib.figure import Figure
from measure import peak_megabytes, ratio, rounds, seconds
from scores import publish
from tabulate import tabulate

import udke_jax as udke

SIZES = {"516": (516, 516), "2K": (1032, 2052), "10 x 2K": (3264, 6492)}
SCALES, ALPHA = (2, 4), 0.1


def both_ways(solve: Callable[..., Any], arrays: list[np.ndarray], scale: int) -> tuple[Any, Any]:
    """A forward call, and one that also takes the gradient in x and the kernel."""
    y, x, kernel = map(jnp.asarray, arrays)
    forward = jax.jit(partial(solve, scale=scale))
    backward = jax.jit(jax.grad(lambda *args: (forward(*args) ** 2).sum(), (1, 2)))
    return partial(forward, y, x, kernel, ALPHA), partial(backward, y, x, kernel, ALPHA)


def peer_both_ways(name: str, arrays: list[np.ndarray], scale: int) -> tuple[Any, Any]:
    y, x = (torch.from_numpy(image).permute(2, 0, 1)[None].contiguous() for image in arrays[:2])
    kernel, solve = torch.from_numpy(arrays[2]), getattr(peers, name)

    def backward() -> None:
        solve(y, x.detach().requires_grad_(), kernel.detach().requires_grad_(), ALPHA, scale).square().sum().backward()

    return partial(solve, y, x, kernel, ALPHA, scale), backward


def measure(name: str, size: str, scale: int) -> dict[str, Any]:
    rng, (height, width) = np.random.default_rng(0), (n // scale * scale for n in SIZES[size])
    arrays = [rng.random(s, np.float32) for s in ((height // scale, width // scale, 3), (height, width, 3), (11, 11))]
    arrays[2] /= arrays[2].sum()
    ours = both_ways(getattr(udke, name), arrays, scale)
    theirs = peer_both_ways(name, arrays, scale) if size != "10 x 2K" else ()  # Its patch matrix is 8 GB.
    floor = partial(jax.jit(jnp.fft.rfft2), jnp.asarray(arrays[1]).transpose(2, 0, 1))
    if theirs:
        expected = theirs[0]().numpy()
        np.testing.assert_allclose(
            ours[0](), expected[0].transpose(1, 2, 0) if expected.ndim == 4 else expected, atol=1e-3
        )
    forward, backward, fft = rounds(*ours, floor, budget=0.3, least=21 if theirs else 3)
    row = {
        "size": size,
        "pixels": height * width,
        "scale": scale,
        "ms": 1e3 * np.median(forward),
        "MB": peak_megabytes(ours[0]),
    }
    row |= {"FFTs": ratio(forward, fft), "+grad FFTs": ratio(backward, fft)}
    if theirs:
        forward, peer = rounds(ours[0], theirs[0], budget=0.2, least=7)
        backward, peer_backward = rounds(ours[1], theirs[1], budget=0.2, least=3)
        row |= {"peer ms": 1e3 * np.median(peer), "speed-up": ratio(peer, forward)}
        row |= {"+grad speed-up": ratio(peer_backward, backward)}
        row |= {"peer MB": peak_megabytes(theirs[0])}
    if name == "solve_k" and size == "516":
        row["conv ms"] = 1e3 * seconds(both_ways(partial(udke.solve_k, method="conv"), arrays, scale)[0], budget=0)[0]
    return row


def plot(results: dict[str, list[dict[str, Any]]], path: str) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        for scale in SCALES:
            for key, style, label in (("ms", "o-", "ours"), ("peer ms", "s--", "PyTorch peer")):
                points = np.array([(row["pixels"], row[key]) for row in rows if row["scale"] == scale and key in row])
                axes.loglog(*points.T, style, color=f"C{scale - 2}", label=f"x{scale} {label}", markersize=4)
        axes.set(title=name, xlabel="HR pixels", ylabel="forward time, ms")
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="write a figure to this file")
    args = parser.parse_args()
    columns = ["size", "scale", "ms", "FFTs", "+grad FFTs", "speed-up", "+grad speed-up", "MB", "peer MB", "conv ms"]
    results = {}
    for name in ("solve_k", "solve_x"):
        rows = results[name] = [measure(name, size, scale) for size in SIZES for scale in SCALES]
        shown = [column for column in columns if any(column in row for row in rows)]
        publish({name: tabulate([[row.get(c) for c in shown] for row in rows], shown, "github", floatfmt=".1f")})
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
