"""Photos from tensorflow-datasets, under the names that they had as files."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from jaxtyping import Float

from udke_jax.data.sources import Photo
from udke_jax.errors import require
from udke_jax.imagefiles.sets import Range, Ranges
from udke_jax.storage import paths

_DIV2K_FIRST = {"train": 1, "validation": 801}
# What follows the number in an LR file's name. The "wild" track has several files for each truth, and is left out.
_DIV2K_ENDINGS = {
    **{f"{track}_x{scale}": f"x{scale}" for track in ("bicubic", "unknown") for scale in (2, 3, 4, 8)},
    "realistic_mild_x4": "x4m",
    "realistic_difficult_x4": "x4d",
}


def tensorflow() -> Any:
    """TensorFlow, kept off the accelerators: it would reserve the memory that JAX needs."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # Unused here, and announced at length when it is on.
    tf = require("tensorflow", "train")
    for kind in ("GPU", "TPU"):
        if tf.config.get_visible_devices(kind):
            tf.config.set_visible_devices([], kind)
    return tf


def from_tfds(
    spec: str, data_dir: str | None, default_split: str = "train", value_range: Range | None = None
) -> Iterator[Photo]:
    """`spec` is `NAME`, `NAME@SPLIT` or `NAME@SPLIT@FEATURE`. A set that is not yet on disk is downloaded."""
    tf = tensorflow()
    tfds = require("tensorflow_datasets", "train")
    from filelock import FileLock
    from tensorflow_datasets.core.download.download_manager import NonMatchingChecksumError
    from tensorflow_datasets.core.download.extractor import ExtractError

    name, split, feature = [*spec.split("@"), "", ""][:3]
    try:
        builder = tfds.builder(name, data_dir=data_dir or None)
    except tfds.core.DatasetNotFoundError as error:
        raise ValueError(f"tensorflow-datasets has no data set named {name!r}") from error
    pictures = [key for key, value in builder.info.features.items() if isinstance(value, tfds.features.Image)]
    feature = feature or next((key for key in ("hr", "image", *pictures) if key in pictures), "")
    if feature not in pictures:
        raise ValueError(f"{name} has no image feature {feature!r}; its image features are {pictures}")
    if not builder.is_prepared():
        root = paths.parse(builder.data_dir_root)
        # Of the processes that share a disk, one downloads and the others wait.
        with FileLock(root / ".udke-lock") if isinstance(root, Path) else contextlib.nullcontext():
            builder = tfds.builder(name, data_dir=data_dir or None)  # A builder reads the folder when it is made.
            try:
                with contextlib.redirect_stdout(sys.stderr):
                    builder.download_and_prepare()
            except (tfds.download.DownloadError, NonMatchingChecksumError, ExtractError) as error:
                raise OSError(f"cannot download {name}: {error}") from error
    split = split or default_split
    decode = builder.info.features[feature].decode_example

    def load(label: str, encoded: Any) -> Float[np.ndarray, "h w c"]:
        try:
            pixels = np.asarray(decode(encoded))
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(f"{label}: damaged image") from error
        if not value_range and pixels.dtype != np.uint8 and (pixels.dtype.kind != "f" or not abs(pixels).max() <= 1.5):
            raise ValueError(f"{label}: the range of its {pixels.dtype} samples is unknown; set --range or data.range")
        return Ranges(value_range, value_range).scaled(pixels, label)

    # Decoding waits until a photo is asked for, so photos that are cached already cost only the read.
    dataset = builder.as_dataset(
        split,
        shuffle_files=False,
        decoders={feature: tfds.decode.SkipDecoding()},
        read_config=tfds.ReadConfig(add_tfds_id=True),
    )
    file_name = finder(builder, feature)
    taken = {""}
    for index, example in enumerate(dataset):
        label = file_name(example)
        if label in taken:
            label = f"{builder.name}_{index:05d}"
        taken.add(label)
        identity = repr((builder.data_dir, split, feature, index, *filter(None, [value_range])))
        yield Photo(label, identity, partial(load, label, example[feature]))


def finder(builder: Any, feature: str) -> Callable[[Mapping[str, Any]], str]:
    """From an example that was read with its `tfds_id` to its file's name, or to "" if the set does not tell."""
    if builder.name == "div2k" and builder.builder_config.name in _DIV2K_ENDINGS:
        ending = _DIV2K_ENDINGS[builder.builder_config.name]
        names = _div2k(builder.info.splits, ending, ending if feature == "lr" else "")
        return lambda example: names.get(_text(example["tfds_id"]), "")
    for key in (f"{feature}/filename", "file_name", "filename"):
        if key in builder.info.features:
            return lambda example: PurePosixPath(_text(example[key])).name.lstrip(".")
    return lambda example: ""


def _div2k(splits: Any, key_ending: str, ending: str) -> dict[str, str]:
    """The records hold no names, but lie in the order of a hash of the LR file's name, which can be repeated.

    Other methods publish their results under those names.
    """
    from tensorflow_datasets.core.hashing import Hasher

    names = {}
    for split in _DIV2K_FIRST.keys() & splits.keys():
        info = splits[split]
        first = _DIV2K_FIRST[split]
        numbers = range(first, first + info.num_examples)
        order = sorted((Hasher(split).hash_key(f"{number:04d}{key_ending}.png"), number) for number in numbers)
        for file, length, end in zip(info.filenames, info.shard_lengths, accumulate(info.shard_lengths), strict=True):
            for place, (_, number) in enumerate(order[end - length : end]):
                names[f"{file}__{place}"] = f"{number:04d}{ending}.png"
    return names


def _text(tensor: Any) -> str:
    value = tensor.numpy()
    return value.decode(errors="replace") if isinstance(value, bytes) else ""
