"""The names that the pictures of a tensorflow-datasets set had as files."""

from __future__ import annotations

from itertools import accumulate
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

_DIV2K_FIRST = {"train": 1, "validation": 801}
# What follows the number in an LR file's name. The "wild" track has several files for each truth, and is left out.
_DIV2K_ENDINGS = {
    **{f"{track}_x{scale}": f"x{scale}" for track in ("bicubic", "unknown") for scale in (2, 3, 4, 8)},
    "realistic_mild_x4": "x4m",
    "realistic_difficult_x4": "x4d",
}


def finder(builder: Any, feature: str) -> Callable[[Mapping[str, Any]], str]:
    """From an example that was read with its `tfds_id` to its file's name, or to "" if the set does not tell."""
    if builder.name == "div2k" and (ending := _DIV2K_ENDINGS.get(builder.builder_config.name)):
        names = _div2k(builder.info.splits, ending, ending if feature == "lr" else "")
        return lambda example: names.get(_text(example["tfds_id"]), "")
    for key in (f"{feature}/filename", "file_name", "filename"):
        if key in builder.info.features:
            return lambda example: PurePosixPath(_text(example[key])).name.lstrip(".")
    return lambda example: ""


def _div2k(splits: Any, key_ending: str, ending: str) -> dict[str, str]:
    """The records hold no names, but lie in the order of a hash of the LR file's name, which can be repeated."""
    from tensorflow_datasets.core.hashing import Hasher

    names = {}
    for split in _DIV2K_FIRST.keys() & splits.keys():
        info, first, hasher = splits[split], _DIV2K_FIRST[split], Hasher(split)
        numbers = range(first, first + info.num_examples)
        order = sorted((hasher.hash_key(f"{number:04d}{key_ending}.png"), number) for number in numbers)
        for file, length, end in zip(info.filenames, info.shard_lengths, accumulate(info.shard_lengths), strict=True):
            for place, (_, number) in enumerate(order[end - length : end]):
                names[f"{file}__{place}"] = f"{number:04d}{ending}.png"
    return names


def _text(tensor: Any) -> str:
    value = tensor.numpy()
    return value.decode(errors="replace") if isinstance(value, bytes) else ""
