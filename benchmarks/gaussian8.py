"""Rewrite one scale's Gaussian8 table in docs/results.md: python benchmarks/gaussian8.py DATA MODEL

DATA holds the five sets at their full size, under the names below. MODEL is a run of configs/gaussian8_x2.py or _x4.py.
Each set's scores are kept in --work, and reused while the weights stay the same.
"""

import argparse
from pathlib import Path

import jax
from flax import nnx
from scores import evaluate, publish
from tabulate import tabulate

import udke_jax as udke

SETS = ("Set5", "Set14", "BSD100", "Urban100", "Manga109")
# Millions of parameters as counted in the code of github.com/greatlog/DAN, and the scores that its README prints.
QUOTED = {
    2: {"IKC": (5.2, 37.19, 32.94, 31.51, 29.85, 36.93), "DANv2": (4.5, 37.60, 33.44, 32.00, 31.43, 38.07)},
    4: {"IKC": (5.3, 31.67, 28.31, 27.37, 25.33, 28.91), "DANv2": (4.7, 32.00, 28.50, 27.56, 25.94, 30.45)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    args = parser.parse_args()
    model = udke.load_model(args.model)
    scale = model.config.scale
    millions = sum(weight.size for weight in jax.tree.leaves(nnx.state(model, nnx.Param))) / 1e6
    shipped = f"compact_x{scale}"

    def scores(name: str | Path, method: str, *baselines: str) -> list[float]:
        flags = "--protocol", "gaussian8", "--baselines", *baselines
        summaries = {each: evaluate(args.work, name, "--data", args.data / each, *flags) for each in SETS}
        return [summary[each, 0, method]["psnr_y"] for each, summary in summaries.items()]

    rows = [
        ["Bicubic", None, *scores(shipped, "bicubic", "bicubic")],
        [f"`{shipped}`, as shipped", millions, *scores(shipped, "model", "bicubic")],
        [f"`gaussian8_x{scale}`", millions, *scores(args.model, "model")],
        *([f"{name} (quoted)", *row] for name, row in QUOTED[scale].items()),
    ]
    headers = [f"x{scale}", "Million parameters", *SETS]
    publish({f"gaussian8_x{scale}": tabulate(rows, headers, "github", floatfmt=("", ".1f", *[".2f"] * len(SETS)))})


if __name__ == "__main__":
    main()
