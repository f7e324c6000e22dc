"""Finding a config file by its path or its shipped name, and applying overrides to it."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict, config_flags

from udke_jax import plugins
from udke_jax.storage import paths
from udke_jax.training.config import flattened, require_field
from udke_jax.training.workdir import read_record

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_config(name: str | os.PathLike[str], overrides: Sequence[str] = ()) -> ConfigDict:
    """A training config to edit. It is locked, so that a misspelt field is an error.

    Args:
        name: A shipped name such as "smoke", or a file. What follows a colon goes to its `get_config`, as in
            "finetune:compact_x2". A workdir gives the config of its run.
        overrides: Flags as `udke train` takes them, such as "--config.train.steps=100".
    """
    try:
        config = _read(os.fspath(name))
        for flag in overrides:
            if field := re.match(r"--(?:no)?config\.([\w.]+)", flag):
                require_field(field[1], flattened(config))
        values = flags.FlagValues()
        argv = ["train", *_with_joined_lists(overrides)]
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv, lock_config=True)
        if unparsed := values(argv)[1:]:
            raise ValueError(f"unrecognized arguments: {' '.join(unparsed)}")
    except (flags.Error, AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"bad config or override: {' '.join(str(error).split())}") from error
    return values.config


def _read(name: str) -> ConfigDict:
    folder = paths.parse(name)
    shipped = (CONFIGS / f"{name}.py").exists()  # `--config smoke --workdir smoke` means the shipped one.
    if folder.is_dir() and not shipped:
        record = read_record(folder)
        if not record:
            raise ValueError(f"{folder} holds no run to resume; start one with a config")
        return record.config
    path, argument = _find(name)  # DEFINE_config_file would cut the path at its first colon.
    own = path.resolve().parent != CONFIGS.resolve()
    return plugins.run_file(path, "udke_config" if own else "udke_shipped", own).get_config(*argument)


def _with_joined_lists(overrides: Sequence[str]) -> list[str]:
    """A list that is given twice gets both, unless the second is empty."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for field in ("data.folders", "data.tfds", "data.pairs", "camera.pools"):
        parser.add_argument(f"--config.{field}", action="append", default=argparse.SUPPRESS, nargs="?", const="")
    lists, rest = parser.parse_known_args(overrides)
    return rest + [f"--{name}={values[-1] and ','.join(values)}" for name, values in vars(lists).items()]


def _find(name: str) -> tuple[Path, list[str]]:
    """The file, and what follows a colon after its name. A path may hold colons too."""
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
