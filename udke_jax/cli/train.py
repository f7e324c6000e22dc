"""`udke train`."""

import argparse

from udke_jax.cli.common import tell, use_compilation_cache
from udke_jax.plugins import run_parts


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Override any field as in --config.data.folders=photos --config.train.batch=8."
    add = parser.add_argument
    add("--config", help="a config file, or the name of a shipped one, such as smoke (default: the workdir's own)")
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


def run(args: argparse.Namespace) -> int:
    import jax

    from udke_jax.storage import paths
    from udke_jax.training import cluster

    folder = paths.parse(args.workdir)
    several = bool(args.distributed or args.coordinator)
    if args.topology is not None and (several or not args.check):
        raise ValueError("--topology goes with --check, on one host")
    use_compilation_cache(by_default=not several)  # Only the first host would fill its own.
    absent = [] if args.topology is None else cluster.tpu_slice(args.topology)
    cluster.join(args.distributed, args.coordinator, args.processes, args.process_id, args.coordinator_bind)
    from udke_jax.training import api
    from udke_jax.training.config import Parts
    from udke_jax.training.config_files import load_config
    from udke_jax.training.loop import check, train

    with cluster.together():
        defined = run_parts(args.parts)
        # A file that imports `loss` or `simulate` from this package has not defined its own.
        parts = Parts(**{k: v for k, v in defined.items() if k in Parts._fields and v is not getattr(api, k, None)})
        if parts.model is not None and any("--config.model." in flag for flag in args.overrides):
            raise ValueError("--config.model has no effect on the model of --parts; change it in that file")
        if not (args.config or folder.is_dir()):
            raise ValueError(f"{folder} holds no run to resume; start one with --config")
        config = load_config(args.config or f"{folder}/", args.overrides)
    if args.check:
        check(config, folder, parts, absent or jax.devices(), tell)
    else:
        train(config, args.workdir, *parts)
    return 0
