"""`udke demo`."""

import argparse
from pathlib import Path

from udke_jax.cli.common import tell, use_compilation_cache

NOISE = 2.55
_DEFAULT, _MARK = Path("udke-demo.png"), "udke demo"


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=_DEFAULT, help=f"the figure (default: {_DEFAULT})")
    parser.add_argument("--scale", type=int, default=2, help="2, 3 or 4 (default: 2)")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not an earlier demo's")


def run(args: argparse.Namespace) -> int:
    use_compilation_cache()
    from skimage import data

    from udke_jax.data.sources import Photo
    from udke_jax.evaluation import cases, protocols
    from udke_jax.evaluation.metrics import psnr
    from udke_jax.imagefiles.picture import to_float
    from udke_jax.photo.api import upscale
    from udke_jax.photo.options import choose_model
    from udke_jax.reporting import figures
    from udke_jax.resampling.interpolation import bicubic
    from udke_jax.storage.paths import refuse_existing, write_bytes

    scale = args.scale
    if args.output.suffix.lower() != ".png":
        raise ValueError(f"{args.output}: the figure is a PNG, so its name must end in .png")
    refuse_existing(args.output, args.overwrite or _is_earlier_demo(args.output))
    model = choose_model(None, scale)
    kernel = protocols.gaussian(model.config.kernel_size, (0.9 * scale**2, 0.25 * scale**2), angle=0.7)
    photo = Photo("astronaut", "", lambda: to_float(data.astronaut()))  # NASA's, in the public domain.
    recipe = cases.Recipe(protocols.PROTOCOLS["camera"], scale, {"demo": kernel})
    truth, low = cases.degraded_set("demo", [photo], recipe, [NOISE]).cases[0].load()
    assert truth is not None

    result, cubic = upscale(low, scale, align="corner", model=model), bicubic(low, scale).clip(0, 1)
    plain, ours = psnr(cubic, truth), psnr(result.image, truth)
    small = (slice(24 // scale, 216 // scale), slice(120 // scale, 312 // scale))
    large = figures.scaled(small, scale)
    rows = [
        [(f"input, 1/{scale} size", low[small]), (f"bicubic, {plain:.2f} dB", cubic[large]), ("true kernel", kernel)],
        [("truth", truth[large]), (f"ours, {ours:.2f} dB", result.image[large]), ("estimated kernel", result.kernel)],
    ]
    write_bytes(args.output, figures.panels(rows, software=_MARK))
    print(f"PSNR: bicubic {plain:.2f} dB, ours {ours:.2f} dB")
    print(f"noise: true {NOISE}, estimated {result.noise:.2f}; kernel PSNR {psnr(result.kernel, kernel):.1f} dB")
    tell(f"wrote {args.output}")
    return 0


def _is_earlier_demo(path: Path) -> bool:
    """Earlier releases left Matplotlib's mark."""
    marks = [_MARK, *["Matplotlib"] * (path.name == _DEFAULT.name)]
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(256)
    return any(f"tEXtSoftware\0{mark}".encode() in start for mark in marks)
