"""The PyTorch programs that the benchmarks compare with. Images are (1, C, H, W)."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


def solve_k(y: Tensor, x: Tensor, kernel: Tensor, alpha: float, scale: int) -> Tensor:
    """By the patch matrix, as the authors' release does it."""
    size, channels = len(kernel), x.shape[1]
    padded = functional.pad(x.transpose(0, 1), [size // 2] * 4, "circular")
    patches = functional.unfold(padded, size, stride=scale)
    gram = torch.bmm(patches, patches.transpose(1, 2)).sum(0) + alpha * torch.eye(size**2)
    rhs = torch.bmm(patches, y.reshape(channels, -1, 1)).sum(0) + alpha * kernel.reshape(-1, 1)
    return torch.linalg.lstsq(gram, rhs).solution.reshape(size, size)


def solve_x(y: Tensor, x: Tensor, kernel: Tensor, alpha: float, scale: int) -> Tensor:
    """The closed form with full-size complex FFTs."""
    (height, width), radius = x.shape[2:], len(kernel) // 2
    placed = functional.pad(kernel, (0, width - len(kernel), 0, height - len(kernel))).roll((-radius, -radius), (0, 1))
    gain, spread = torch.fft.fft2(placed).conj(), torch.zeros_like(x)
    spread[..., ::scale, ::scale] = y
    z = gain.conj() * torch.fft.fft2(spread) + torch.fft.fft2(alpha * x)

    def fold(spectrum: Tensor) -> Tensor:
        return spectrum.reshape(-1, scale, height // scale, scale, width // scale).mean((1, 3))

    inner = (fold(gain * z) / (fold(gain.abs() ** 2) + alpha)).repeat(1, scale, scale)
    return torch.fft.ifft2((z - gain.conj() * inner) / alpha).real


def _conv(inputs: int, outputs: int, bias: bool = False) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=bias)


class Unit(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width), _conv(width, width)

    def forward(self, v: Tensor) -> Tensor:
        return v + self.second(self.first(v).relu_())


class UNet(nn.Module):
    """The paper's Net_X."""

    def __init__(self, widths: tuple[int, ...] = (64, 128, 256, 512), units: int = 4) -> None:
        super().__init__()

        def block(width: int) -> nn.Sequential:
            return nn.Sequential(*(Unit(width) for _ in range(units)))

        self.head, self.body, self.tail = _conv(4, widths[0]), block(widths[-1]), _conv(widths[0], 3)
        steps = list(pairwise(widths))
        self.down = nn.ModuleList(nn.Sequential(block(a), nn.Conv2d(a, b, 2, 2, bias=False)) for a, b in steps)
        self.up = nn.ModuleList(nn.Sequential(nn.ConvTranspose2d(b, a, 2, 2, bias=False), block(a)) for a, b in steps)

    def forward(self, x: Tensor) -> Tensor:
        skips = [self.head(x)]
        for down in self.down:
            skips.append(down(skips[-1]))
        v = self.body(skips[-1])
        for up in reversed(self.up):
            v = up(v + skips.pop())
        return self.tail(v + skips.pop())


class Stage(nn.Module):
    """One stage of the paper's model: both solves and both priors."""

    def __init__(self) -> None:
        super().__init__()
        blocks = [(_conv(a, 16, True), nn.LeakyReLU(), _conv(16, b, True)) for a, b in ((2, 16), (16, 16), (16, 1))]
        self.net_k, self.net_x = nn.Sequential(*(layer for block in blocks for layer in block), nn.ReLU()), UNet()

    def forward(self, y: Tensor, scale: int) -> Tensor:
        x = functional.interpolate(y, scale_factor=scale, mode="bicubic")
        kernel = solve_k(y.float(), x.float(), torch.full((11, 11), 1 / 121), 0.7, scale)[None, None]
        kernel = self.net_k(torch.cat([kernel, torch.ones_like(kernel)], 1).to(y.dtype))[0, 0].float()
        x = solve_x(y.float(), x.float(), kernel, 0.7, scale).to(y.dtype)
        return self.net_x(torch.cat([x, torch.ones_like(x[:, :1])], 1).contiguous(memory_format=torch.channels_last))
