"""Draw the photo models' validation curves for their model card: python benchmarks/curves.py

curves.csv holds rows of the shipped runs' metrics.jsonl. Its hours are interpolated between readings of the CPU time.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scores import DOCS

PANELS = {
    "Image over bicubic, dB": ("val_psnr", "val_psnr_bicubic"),
    "Kernel over the mean kernel, dB": ("val_kernel_psnr", "val_kernel_psnr_mean_kernel"),
}


def main() -> None:
    rows = np.genfromtxt(Path(__file__).with_suffix(".csv"), delimiter=",", names=True)
    figure = Figure((8, 2.8), layout="constrained")
    for axes, (title, (ours, baseline)) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        for scale in (2, 3, 4):
            run = rows[rows["scale"] == scale]
            axes.plot(run["hours"], run[ours] - run[baseline], ".-", label=f"x{scale}")
        axes.set(title=title, xlabel="Core-hours")
        axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "curves.png", dpi=100)


if __name__ == "__main__":
    main()
