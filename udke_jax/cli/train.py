"""`udke train`."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax.cli import cluster, parts
from udke_jax.cli.common import use_compilation_cache

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ml_collections import ConfigDict

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Override any field as in --config.data.folders=photos --config.train.batch=8."
    parser.add_argument("--config", required=True, help="a config file, or the name of a shipped one, such as smoke")
    parser.add_argument(
        "--workdir", required=True, help="the run's folder, or gs://BUCKET/PATH; an unfinished run is resumed"
    )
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


def load_config(name: str, overrides: Sequence[str] = ()) -> ConfigDict:
    from absl import flags
    from ml_collections import config_flags

    path, argument = _find_config(name)
    values, argv = flags.FlagValues(), ["train", *overrides]
    try:
        # DEFINE_config_file would cut the path at its first colon.
        config = parts.run_file(path, "udke_config").get_config(*argument)
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv, lock_config=True)
        if unparsed := values(argv)[1:]:
            raise ValueError(f"unrecognized arguments: {' '.join(unparsed)}")
    except (flags.Error, AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"bad config or override: {' '.join(str(error).split())}") from error
    return values.config


def run(args: argparse.Namespace) -> int:
    from udke_jax.io import storage
    from udke_jax.io.extras import require

    for module in ("ml_collections", "optax", "orbax.checkpoint"):
        require(module, "train")
    folder = storage.parse(args.workdir)
    use_compilation_cache()
    cluster.join(args)
    from udke_jax.training import hosts, loop

    with hosts.together():
        config = load_config(args.config, args.overrides)
    outcome = loop.attempt(config, folder)
    # The shell's status for that signal, so that a scheduler does not take the job for done.
    return 128 + outcome.signal if outcome.signal and not outcome.finished else 0
