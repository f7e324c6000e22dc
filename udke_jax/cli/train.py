"""`udke train`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from udke_jax.cli.common import tell, use_compilation_cache
from udke_jax.errors import require
from udke_jax.training import config_files

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ml_collections import ConfigDict

    from udke_jax.storage.paths import Location


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Override any field as in --config.data.folders=photos --config.train.batch=8."
    add = parser.add_argument
    add("--config", required=True, help="a config file, or the name of a shipped one, such as smoke")
    add("--workdir", required=True, help="the run's folder, or gs://BUCKET/PATH; an unfinished run is resumed")
    add("--check", action="store_true", help="train nothing: read the data, compile each phase and print its memory")
    add("--topology", metavar="SLICE", help="check for TPUs that are not here, such as v5e:2x2")
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="let JAX find the cluster (TPU pod, Slurm, MPI)")
    add("--coordinator", metavar="HOST:PORT", help="or name process 0's address, with the next two")
    add("--processes", type=int, help="how many there are, with --coordinator")
    add("--process-id", type=int, help="this one's number from 0, with --coordinator")
    add(
        "--coordinator-bind",
        metavar="ADDRESS:PORT",
        help="where process 0 listens, such as 0.0.0.0:1234 (default: --coordinator's address, or else all of them)",
    )


def load_config(name: str, overrides: Sequence[str] = (), folder: Location | None = None) -> ConfigDict:
    """`folder` is the run that it is for, which may keep the recipe of an earlier release."""
    if not folder:
        return config_files.load_config(name, overrides)
    from udke_jax.legacy.workdir import own_recipe
    from udke_jax.training.run.workdir import stored_record

    return config_files.read(name, overrides, lambda config: own_recipe(folder, stored_record(folder), config))


def run(args: argparse.Namespace) -> int:
    for module in ("ml_collections", "optax", "orbax.checkpoint"):
        require(module, "train")
    import jax

    from udke_jax.storage import paths
    from udke_jax.training.run import cluster, hosts

    folder, several = paths.parse(args.workdir), bool(args.distributed or args.coordinator)
    if args.topology is not None and (several or not args.check):
        raise ValueError("--topology goes with --check, on one host")
    use_compilation_cache(by_default=not several)  # Only the first host would fill its own.
    absent = [] if args.topology is None else cluster.tpu_slice(args.topology)
    cluster.join(args.distributed, args.coordinator, args.processes, args.process_id, args.coordinator_bind)
    from udke_jax.training.check import check
    from udke_jax.training.loop import train

    with hosts.together():
        config = load_config(args.config, args.overrides, folder)
    if args.check:
        check(config, folder, absent or jax.devices(), tell)
    else:
        train(config, args.workdir)
    return 0
