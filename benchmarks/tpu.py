"""The TPU compiler's estimates, without a TPU. Needs the tpu extra: python benchmarks/tpu.py step inference methods"""

import argparse
import re
from collections import Counter
from functools import partial
from typing import Any

import cycles
import jax
import numpy as np
from tabulate import tabulate

from udke_jax import load_config, solve_k
from udke_jax.model.tiles import TILE
from udke_jax.model.unroll import observe, unroll
from udke_jax.model.weights import assemble, shapes_of
from udke_jax.training import cluster, memory, step
from udke_jax.training.config import model_config, phases_of

# The simulation's blur counts as "other", since it lies outside the solvers.
PARTS = {"Solve_K": "jit(_solve_k)", "Solve_X": "jit(_solve_x)", "convolutions": "conv_general_dilated"}


def report(title: str, program: jax.stages.Compiled, costliest: int) -> None:
    found = cycles.operations(program.as_text())
    whole = cycles.total(found)
    print(f"\n## {title}\n\n{memory.needs(program) / 1e9:.2f} GB a device, {whole / 1e6:.2f} million cycles\n")
    rows = [(part, cycles.total(own) / 1e6) for part, own in cycles.by_part(found, PARTS).items()]
    rows = [(part, millions, f"{1e6 * millions / whole:.1%}") for part, millions in sorted(rows)]
    print(tabulate(rows, ["part", "million cycles", "share"], "github", floatfmt=".2f"), end="\n\n")
    alike: Counter[tuple[str, ...]] = Counter()
    for operation in found:
        name = "/".join(re.findall(r"_solve_[kx]|[^/]+$", operation.source))
        alike[name, operation.kind, operation.shape[:60]] += operation.cycles or 0
    rows = [(*key, f"{value / whole:.1%}") for key, value in alike.most_common(costliest)]
    print(tabulate(rows, ["costliest", "kind", "result", "share"], "github"))
    unknown = Counter(operation.kind for operation in found if operation.cycles is None)
    print("\nWithout an estimate:", ", ".join(f"{count} {kind}" for kind, count in unknown.most_common()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Override any field as in --config.train.batch=8.")
    parser.add_argument("programs", nargs="+", choices=["step", "inference", "methods"])
    parser.add_argument("--config", default="paper_x2")
    parser.add_argument("--topology", default="v5e:2x2")
    parser.add_argument("--costliest", type=int, default=10)
    args, overrides = parser.parse_known_args()
    devices = cluster.tpu_slice(args.topology)
    config, show = load_config(args.config, overrides), partial(report, costliest=args.costliest)
    model = model_config(config)

    def floats(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, np.float32, sharding=jax.sharding.SingleDeviceSharding(devices[0]))

    if "step" in args.programs:
        phase = phases_of(config, len(devices))[-1]
        program = step.lower_step(config, phase, step.make_mesh(devices), 0).compile()
        show(f"{args.config}'s last phase on {args.topology}, batch {phase.train.batch}", program)
    if "inference" in args.programs:
        weights = {name: floats(*shape) for name, shape in shapes_of(model).items()}
        run = jax.jit(lambda values, y: unroll(assemble(model, values), observe(y, 2.55)).images[-1])
        with jax.default_matmul_precision("highest"):
            show(f"Inference on a {TILE}x{TILE} tile", run.lower(weights, floats(1, TILE, TILE, 3)).compile())
    if "methods" in args.programs:
        scale, size, side = model.scale, model.kernel_size, config.train.patch // model.scale
        problem = floats(side, side, 3), floats(side * scale, side * scale, 3), floats(size, size), floats()
        for method in ("fft", "conv"):
            program = jax.jit(partial(solve_k, scale=scale, method=method)).lower(*problem).compile()
            show(f"Solve_K of one patch, method={method!r}", program)


if __name__ == "__main__":
    main()
