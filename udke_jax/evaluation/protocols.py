"""The named ways of degrading a test image and scoring the result."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal

from udke_jax.choices import GRIDS
from udke_jax.kernels.ops import Kernel
from udke_jax.operators.blur import Blur
from udke_jax.resampling import cubic

_CHOICES: dict[str, tuple[object, ...]] = {
    "kernels": ("pool", "anisotropic", "isotropic", "gaussian8", "none"),
    "border": ("wrap", "reflect", "trim"),
    "grid": (-1, 0, 1),
    "shrink": (False, True),
    "crop": (False, True),
    "ssim_window": ("uniform", "gaussian"),
    "kernel_psnr": ("float", "8-bit", "none"),
    "best_shift": (False, True),
}


@dataclasses.dataclass(frozen=True)
class Protocol:
    name: str
    kernels: str
    border: str  # "trim" reflects, then cuts off all that the border touched.
    grid: int  # LR pixel i lies at scale * i + grid * (scale - 1) / 2.
    shrink: bool = False  # MATLAB's bicubic in place of decimation.
    crop: bool = False  # Leave `scale` pixels on each side out of the scores.
    ssim_window: str = "uniform"
    kernel_psnr: str = "float"
    best_shift: bool = False  # Levin's score, for blind results that are known only up to a shift.

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"the protocol's name is {self.name!r}, but must be text")
        # A manifest can be edited, and an unknown word must not fall back to another way of scoring.
        for field, choices in _CHOICES.items():
            if (value := getattr(self, field)) not in choices:
                raise ValueError(f"the protocol's {field} is {value!r}; choose one of {', '.join(map(str, choices))}")

    def offset(self, scale: int) -> float:
        return self.grid * (scale - 1) / 2

    def unscored(self, scale: int) -> int:
        """The pixels on each side that are left out of the scores."""
        return LEVIN_BORDER if self.best_shift else self.crop * scale

    @property
    def grid_name(self) -> str:
        return next(name for name, grid in GRIDS.items() if grid == self.grid)


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("camera", "pool", "trim", 0),
        Protocol("paper", "pool", "wrap", 0, kernel_psnr="8-bit"),
        Protocol("fkp", "anisotropic", "wrap", -1, crop=True, ssim_window="gaussian"),
        Protocol("fkp-isotropic", "isotropic", "wrap", -1, crop=True, ssim_window="gaussian"),
        Protocol(
            "gaussian8", "gaussian8", "reflect", 1, shrink=True, crop=True, ssim_window="gaussian", kernel_psnr="none"
        ),
        Protocol("bicubic", "none", "reflect", 1, shrink=True, kernel_psnr="none"),
        Protocol("levin", "pool", "trim", 0, best_shift=True),
    )
}
PAIRS = Protocol("pairs", "none", "reflect", 1)  # Ready-made pairs, which are only scored.
GAUSSIAN8 = {2: (0.8, 1.6), 3: (1.35, 2.4), 4: (1.8, 3.2)}
TRIM = 12
LEVIN_BORDER = 15


def gaussian(size: int, variances: tuple[float, float], angle: float = 0, centre: float = 0) -> Kernel:
    u, v = np.indices((size, size)) - size // 2 - centre
    along = u * np.cos(angle) + v * np.sin(angle)
    across = v * np.cos(angle) - u * np.sin(angle)
    kernel = np.exp(-(along**2 / variances[0] + across**2 / variances[1]) / 2)
    return kernel / kernel.sum()


def fkp_kernels(rng: np.random.Generator, scale: int, isotropic: bool) -> tuple[Kernel, Kernel]:
    """One of FKP's Gaussians: as applied, shifted onto that protocol's grid, and centred."""
    first, second = rng.uniform(0.175 * scale, min(2.5 * scale, 10), 2)
    shape = (4 * scale + 3, (first, first if isotropic else second), rng.uniform(0, np.pi))
    return gaussian(*shape, centre=-(scale - 1) / 2), gaussian(*shape)


def gaussian8_kernels(scale: int) -> dict[str, Kernel]:
    if scale not in GAUSSIAN8:
        raise ValueError(f"gaussian8 is defined for scales 2, 3 and 4, not {scale}")
    return {f"sigma {sigma:.2f}": gaussian(21, (sigma**2, sigma**2)) for sigma in np.linspace(*GAUSSIAN8[scale], 8)}


def with_bicubic(kernel: Kernel, scale: int) -> Kernel:
    """The whole blur of this kernel followed by a bicubic shrink."""
    line = cubic(np.arange(1 - 2 * scale, 2 * scale) / scale) / scale
    return signal.convolve(kernel, np.outer(line, line), method="direct")


def observe(
    protocol: Protocol, scene: Float[np.ndarray, "height width c"], kernel: Kernel, scale: int
) -> tuple[Float[np.ndarray, "rows columns c"], Float[np.ndarray, "h w c"]]:
    """The part of the scene to score against, and its LR picture before noise."""
    unit = math.lcm(TRIM, scale) if protocol.border == "trim" else scale
    trim = max(1, math.ceil(len(kernel) // 2 / unit)) * unit if protocol.border == "trim" else 0
    bottom, right = (n // unit * unit - trim for n in scene.shape[:2])
    if min(bottom, right) - trim < 12 + 2 * scale:
        raise ValueError(f"{scene.shape[1]}x{scene.shape[0]} is too small to score under the {protocol.name} protocol")
    step = 1 if protocol.shrink else scale
    blurred = _blur(
        scene[: bottom + trim, : right + trim], kernel, step, "wrap" if protocol.border == "wrap" else "reflect"
    )
    low = blurred[trim // step : bottom // step, trim // step : right // step]
    return scene[trim:bottom, trim:right], _shrink(low, scale) if protocol.shrink else low


def _blur(
    scene: Float[np.ndarray, "height width c"], kernel: Kernel, scale: int, border: str
) -> Float[np.ndarray, "h w c"]:
    """`Blur` in float64, which only TPUs lack, so that devices round to the same 8 bits."""
    margin = math.ceil(len(kernel) // 2 / scale)
    before = margin * scale
    # A set of many sizes compiles few programs, since the sizes are rounded up. The caller cuts off the excess.
    widths = [(before, before + -(n + 2 * before) % (128 * scale)) for n in scene.shape[:2]]
    padded = np.pad(scene.astype(np.float64), [*widths, (0, 0)], border)  # type: ignore[call-overload]
    with jax.enable_x64(jax.default_backend() != "tpu"):
        return np.asarray(Blur(np.asarray(kernel, np.float64), scale)(padded))[margin:, margin:]


def _shrink(image: Float[np.ndarray, "height width c"], scale: int) -> Float[np.ndarray, "h w c"]:
    """MATLAB's imresize: Keys' cubic stretched by the scale, with mirrored borders."""
    offsets = np.arange(-3 * scale, 3 * scale + 1) - (scale - 1) / 2
    weights = cubic(offsets / scale) / scale
    rows = ndimage.correlate1d(image, weights, 0, mode="reflect")[::scale]
    return ndimage.correlate1d(rows, weights, 1, mode="reflect")[:, ::scale]
