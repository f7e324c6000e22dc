"""`udke demo`."""

import argparse
from pathlib import Path

from udke_jax.cli.common import tell, use_compilation_cache

NOISE = 2.55


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default="udke-demo.png", help="a PNG (default: udke-demo.png)")
    parser.add_argument("--scale", type=int, default=2, help="2, 3 or 4 (default: 2)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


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
    from udke_jax.resampling import bicubic
    from udke_jax.storage.outputs import check_outputs
    from udke_jax.storage.paths import write_bytes

    scale = args.scale
    if args.output.suffix.lower() != ".png":
        raise ValueError(f"{args.output}: the figure is a PNG, so its name must end in .png")
    check_outputs([args.output], overwrite=args.overwrite)
    model = choose_model(None, scale)
    kernel = protocols.gaussian(model.config.kernel_size, (0.9 * scale**2, 0.25 * scale**2), angle=0.7)
    photo = Photo("astronaut", "", lambda: to_float(data.astronaut()))  # NASA's, in the public domain.
    recipe = cases.Recipe(protocols.PROTOCOLS["camera"], scale, {"demo": kernel})
    truth, low = cases.degraded_set("demo", [photo], recipe, [NOISE]).cases[0].load()
    assert truth is not None

    result = upscale(low, scale, align="corner", model=model)
    cubic = bicubic(low, scale).clip(0, 1)
    plain = psnr(cubic, truth)
    ours = psnr(result.image, truth)
    small = (slice(24 // scale, 216 // scale), slice(120 // scale, 312 // scale))
    large = figures.scaled(small, scale)
    rows = [
        [(f"input, 1/{scale} size", low[small]), (f"bicubic, {plain:.2f} dB", cubic[large]), ("true kernel", kernel)],
        [("truth", truth[large]), (f"ours, {ours:.2f} dB", result.image[large]), ("estimated kernel", result.kernel)],
    ]
    write_bytes(args.output, figures.panels(rows))
    print(f"PSNR: bicubic {plain:.2f} dB, ours {ours:.2f} dB")
    print(f"noise: true {NOISE}, estimated {result.noise:.2f}; kernel PSNR {psnr(result.kernel, kernel):.1f} dB")
    tell(f"wrote {args.output}")
    return 0
