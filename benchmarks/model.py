"""The paper-size model beside the same layers in PyTorch: python benchmarks/model.py

Needs the torch extra. Both have random weights.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peers
import torch
from measure import seconds
from skimage import data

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

    def compare(name: str, peer: str, *functions: partial) -> None:
        ours, theirs = seconds(*functions, turn=1.5)
        print(f"| {name} | {1e3 * ours:.0f} | {peer} | {1e3 * theirs:.0f} | {theirs / ours:.2f} |", flush=True)

    x, y = np.random.default_rng(0).random((1, 256, 256, 4), np.float32), photo[:, ::4, ::4].copy()
    for name, dtype in (("float32", torch.float32), ("bfloat16", torch.bfloat16)):
        ours, theirs = build(ModelConfig(stages=1, dtype=name)), prepared(peers.Stage(), dtype)
        net_x = partial(jax.jit(lambda net, x: net(x)), ours.net_x, jnp.asarray(x))
        compare(f"paper-size Net_X, {name}", "PyTorch", net_x, partial(theirs.net_x, as_torch(x, dtype)))
        compare(f"paper-size stage, {name}", "PyTorch", partial(ours, y, 2.55), partial(theirs, as_torch(y, dtype), 2))


if __name__ == "__main__":
    main()
