"""Finding a config file by its path or its shipped name, and applying overrides to it."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from udke_jax import plugins
from udke_jax.errors import require

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from ml_collections import ConfigDict

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_config(name: str | os.PathLike[str], overrides: Sequence[str] = ()) -> ConfigDict:
    """A training config to edit. It is locked, so that a misspelt field is an error.

    Args:
        name: A shipped name such as "smoke", or a file. What follows a colon goes to its `get_config`, as in
            "finetune:compact_x2".
        overrides: Flags as `udke train` takes them, such as "--config.train.steps=100".
    """
    return read(os.fspath(name), overrides, lambda config: config)


def read(name: str, overrides: Sequence[str], before: Callable[[ConfigDict], ConfigDict]) -> ConfigDict:
    """`before` may replace the file's config before the overrides apply."""
    config_flags, flags = require("ml_collections.config_flags", "train"), require("absl.flags", "train")
    path, argument = _find(name)
    own = path.resolve().parent != CONFIGS.resolve()
    values, argv = flags.FlagValues(), ["train", *overrides]
    try:
        # DEFINE_config_file would cut the path at its first colon.
        config = before(plugins.run_file(path, "udke_config" if own else "udke_shipped", own).get_config(*argument))
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv, lock_config=True)
        if unparsed := values(argv)[1:]:
            raise ValueError(f"unrecognized arguments: {' '.join(unparsed)}")
    except (flags.Error, AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"bad config or override: {' '.join(str(error).split())}") from error
    return values.config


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
