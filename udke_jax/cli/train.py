"""`udke train`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ml_collections import ConfigDict

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Override any field as in --config.data.folders=photos --config.train.batch=8."
    parser.add_argument("--config", required=True, help="a config file, or the name of a shipped one, such as smoke")
    parser.add_argument("--workdir", type=Path, required=True, help="the run's folder; an unfinished run is resumed")
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="let JAX find the cluster (TPU pod, Slurm, MPI)")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="or name process 0's address, with the next two")
    hosts.add_argument("--processes", type=int)
    hosts.add_argument("--process-id", type=int)


def load_config(name: str, overrides: Sequence[str] = ()) -> ConfigDict:
    from absl import flags
    from ml_collections import config_flags

    name, colon, argument = name.partition(":")  # What follows a colon goes to get_config.
    path = Path(name) if Path(name).is_file() else CONFIGS / f"{name.removeprefix('configs/').removesuffix('.py')}.py"
    if not path.is_file():
        shipped = ", ".join(sorted(file.stem for file in CONFIGS.glob("*.py")))
        raise FileNotFoundError(f"no config {name}: it is neither a file nor one of {shipped}")
    values, argv = flags.FlagValues(), ["train", f"--config={path}{colon}{argument}", *overrides]
    config_flags.DEFINE_config_file("config", flag_values=values, sys_argv=argv, lock_config=True)
    try:
        if unparsed := values(argv)[1:]:
            raise ValueError(f"unrecognized arguments: {' '.join(unparsed)}")
    except (flags.Error, AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"bad config or override: {' '.join(str(error).split())}") from error
    return values.config


def run(args: argparse.Namespace) -> int:
    import jax

    from udke_jax.io.extras import require

    for module in ("ml_collections", "optax", "orbax.checkpoint", "filelock"):
        require(module, "train")
    manual = (args.coordinator, args.processes, args.process_id)
    if manual.count(None) not in (0, 3):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if args.coordinator or args.distributed:
        # The trainer handles SIGTERM itself, and JAX's own service would take the signal from it.
        jax.config.update("jax_enable_preemption_service", False)
    if args.coordinator:
        jax.distributed.initialize(
            *manual, cluster_detection_method="deactivate", coordinator_bind_address=args.coordinator
        )
    elif args.distributed:
        jax.distributed.initialize()
    from udke_jax.training.loop import train

    train(load_config(args.config, args.overrides), args.workdir)
    return 0
