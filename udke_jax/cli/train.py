"""`udke train`."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from udke_jax.cli import cluster, parts
from udke_jax.cli.common import use_compilation_cache
from udke_jax.io.text import printable

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ml_collections import ConfigDict

    from udke_jax.io.storage import Location

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Override any field as in --config.data.folders=photos --config.train.batch=8."
    parser.add_argument("--config", required=True, help="a config file, or the name of a shipped one, such as smoke")
    parser.add_argument(
        "--workdir", required=True, help="the run's folder, or gs://BUCKET/PATH; an unfinished run is resumed"
    )
    parser.add_argument(
        "--check", action="store_true", help="train nothing: read the data, compile each phase and print its memory"
    )
    parser.add_argument("--topology", metavar="SLICE", help="check for TPUs that are not here, such as v5e:2x2")
    cluster.add_flags(parser)


def _find_config(name: str) -> tuple[Path, list[str]]:
    """The file, and what follows a colon after its name, which goes to get_config. A path may hold colons too."""
    splits = [(name[: colon.start()], [name[colon.end() :]]) for colon in re.finditer(":", name)]
    if re.match(r"[A-Za-z]:[\\/]", name):  # A drive.
        del splits[0]
    splits.append((name, []))
    for file, argument in splits:
        for path in (Path(file), CONFIGS / f"{file.removeprefix('configs/').removesuffix('.py')}.py"):
            if path.is_file():
                return path, argument
    shipped = ", ".join(sorted(file.stem for file in CONFIGS.glob("*.py")))
    raise FileNotFoundError(f"no config {splits[0][0]}: it is neither a file nor one of {shipped}")


def load_config(name: str, overrides: Sequence[str] = (), folder: Location | None = None) -> ConfigDict:
    """`folder` is the run that it is for."""
    from absl import flags
    from ml_collections import config_flags

    path, argument = _find_config(name)
    values, argv = flags.FlagValues(), ["train", *overrides]
    try:
        # DEFINE_config_file would cut the path at its first colon.
        config = parts.run_file(path, "udke_config").get_config(*argument)
        if folder:
            from udke_jax.training.workdir import own_recipe

            config = own_recipe(folder, config)
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv, lock_config=True)
        if unparsed := values(argv)[1:]:
            raise ValueError(f"unrecognized arguments: {' '.join(unparsed)}")
    except (flags.Error, AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"bad config or override: {' '.join(str(error).split())}") from error
    return values.config


def _absent_devices(args: argparse.Namespace) -> list[Any]:
    if args.topology is None:
        return []
    if not args.check or args.distributed or args.coordinator:
        raise ValueError("--topology goes with --check, on one host")
    from udke_jax.training.topology import devices_of

    return devices_of(args.topology)


def run(args: argparse.Namespace) -> int:
    from udke_jax.io import storage
    from udke_jax.io.extras import require

    for module in ("ml_collections", "optax", "orbax.checkpoint"):
        require(module, "train")
    folder = storage.parse(args.workdir)
    use_compilation_cache()
    absent = _absent_devices(args)
    cluster.join(args)
    import jax

    from udke_jax.training import check, hosts, loop

    with hosts.together():
        config = load_config(args.config, args.overrides, folder)
    if args.check:
        check.check(config, folder, absent or jax.devices(), lambda line: print(printable(line), flush=True))
        return 0
    outcome = loop.attempt(config, folder)
    # The shell's status for that signal, so that a scheduler does not take the job for done.
    return 128 + outcome.signal if outcome.signal and not outcome.finished else 0
