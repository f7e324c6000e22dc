"""Inference speed, side by side in one run: python benchmarks/model.py

Needs the torch extra. The paper-size model and the PyTorch networks have random weights.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peers
import torch
from measure import seconds
from skimage import data

import udke_jax as udke
from udke_jax.model.config import ModelConfig
from udke_jax.model.weights import build


def as_torch(images: np.ndarray, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return torch.from_numpy(images).permute(0, 3, 1, 2).to(dtype)


def prepared(network: torch.nn.Module, dtype: torch.dtype = torch.float32) -> torch.nn.Module:
    """Channels last is PyTorch's faster layout on a CPU."""
    return network.eval().to(dtype=dtype, memory_format=torch.channels_last)


@torch.inference_mode()
def main() -> None:
    photo = data.astronaut()[None].astype(np.float32) / 255
    print("| ours | ms | peer | peer ms | speed-up |\n|---|---|---|---|---|")

    def compare(name: str, peer: str, *functions: partial, least: int = 3) -> None:
        ours, theirs = seconds(*functions, least=least, turn=1.5)
        print(f"| {name} | {1e3 * ours:.0f} | {peer} | {1e3 * theirs:.0f} | {theirs / ours:.2f} |", flush=True)

    x, y = np.random.default_rng(0).random((1, 256, 256, 4), np.float32), photo[:, ::4, ::4].copy()
    for name, dtype in (("float32", torch.float32), ("bfloat16", torch.bfloat16)):
        ours, theirs = build(ModelConfig(stages=1, dtype=name)), prepared(peers.Stage(), dtype)
        net_x = partial(jax.jit(lambda net, x: net(x)), ours.net_x, jnp.asarray(x))
        compare(f"paper-size Net_X, {name}", "PyTorch", net_x, partial(theirs.net_x, as_torch(x, dtype)))
        compare(f"paper-size stage, {name}", "PyTorch", partial(ours, y, 2.55), partial(theirs, as_torch(y, dtype), 2))

    y = photo[:, ::2, ::2].copy()
    shipped = {scale: partial(udke.load_model(f"compact_x{scale}"), y, 2.55) for scale in (2, 4)}
    compare("compact_x2, 256x256", "the paper-size model", shipped[2], partial(build(ModelConfig()), y, 2.55))
    esrgan, large = prepared(peers.real_esrgan_compact()), np.tile(photo, (1, 2, 2, 1))[:, :900, :900].copy()
    compare("compact_x4, 256x256", "Real-ESRGAN compact", shipped[4], partial(esrgan, as_torch(y)))
    upscale = partial(udke.upscale, large[0], scale=4, align="corner")
    compare("upscale x4, 900x900", "Real-ESRGAN compact", upscale, partial(esrgan, as_torch(large)), least=2)


if __name__ == "__main__":
    main()
