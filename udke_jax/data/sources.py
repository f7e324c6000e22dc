"""Where photos come from: folders, and tensorflow-datasets."""

from __future__ import annotations

import os
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.io import formats, images
from udke_jax.io.extras import require
from udke_jax.io.pixels import to_rgb

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from pathlib import Path

    from jaxtyping import Float


class Photo(NamedTuple):
    name: str
    identity: str  # Changes when the content may have.
    load: Callable[[], Float[np.ndarray, "h w 3"]]


def from_folder(folder: Path) -> list[Photo]:
    """In name order, subfolders included."""
    photos = []
    for path in formats.list_images(folder):
        stamp = (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
        name = path.relative_to(folder).as_posix()
        photos.append(Photo(name, repr((str(path.resolve()), stamp)), partial(images.read_rgb, path)))
    if not photos:
        raise ValueError(f"{folder}: the folder holds no images")
    return photos


def tensorflow() -> Any:
    """TensorFlow, kept off the accelerators: it would reserve the memory that JAX needs."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # Unused here, and announced at length when it is on.
    tf = require("tensorflow", "train")
    for kind in ("GPU", "TPU"):
        if tf.config.get_visible_devices(kind):
            tf.config.set_visible_devices([], kind)
    return tf


def from_tfds(spec: str, data_dir: str | None, default_split: str = "train") -> Iterator[Photo]:
    """`spec` is `NAME`, `NAME@SPLIT` or `NAME@SPLIT@FEATURE`. A set that is not yet on disk is downloaded."""
    tf, tfds = tensorflow(), require("tensorflow_datasets", "train")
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
        builder.download_and_prepare()
    split, decode = split or default_split, builder.info.features[feature].decode_example

    def load(label: str, encoded: Any) -> Float[np.ndarray, "h w 3"]:
        try:
            return to_rgb(np.asarray(decode(encoded)))
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(f"{label}: damaged image") from error

    # Decoding waits until a photo is asked for, so photos that are cached already cost only the read.
    dataset = builder.as_dataset(split, shuffle_files=False, decoders={feature: tfds.decode.SkipDecoding()})
    for index, example in enumerate(dataset):
        label = f"{builder.name}_{index:05d}"
        yield Photo(label, repr((builder.data_dir, split, feature, index)), partial(load, label, example[feature]))
