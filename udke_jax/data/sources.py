"""Where photos come from: folders, and tensorflow-datasets."""

from __future__ import annotations

import os
import time
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.data import tfds_names
from udke_jax.io import formats, images, lease, storage
from udke_jax.io.extras import require
from udke_jax.io.pixels import to_rgb

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from jaxtyping import Float


class Photo(NamedTuple):
    name: str
    identity: str  # Changes when the content may have.
    load: Callable[[], Float[np.ndarray, "h w 3"]]
    alias: str = ""  # A TFDS photo's name by its index.


def from_folder(folder: Path) -> list[Photo]:
    """In name order, subfolders included."""
    if not isinstance(place := storage.parse(folder), Path):
        raise ValueError(f"photos are read from a disk: copy or mount {place} first")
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
        builder = _prepare(partial(tfds.builder, name, data_dir=data_dir or None), builder.data_dir_root)
    split, decode = split or default_split, builder.info.features[feature].decode_example

    def load(label: str, encoded: Any) -> Float[np.ndarray, "h w 3"]:
        try:
            return to_rgb(np.asarray(decode(encoded)))
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(f"{label}: damaged image") from error

    # Decoding waits until a photo is asked for, so photos that are cached already cost only the read.
    dataset = builder.as_dataset(
        split,
        shuffle_files=False,
        decoders={feature: tfds.decode.SkipDecoding()},
        read_config=tfds.ReadConfig(add_tfds_id=True),
    )
    file_name, taken = tfds_names.finder(builder, feature), set()
    for index, example in enumerate(dataset):
        alias, label = f"{builder.name}_{index:05d}", file_name(example)
        label = label if label and label not in taken else alias
        taken.add(label)
        identity = repr((builder.data_dir, split, feature, index))
        yield Photo(label, identity, partial(load, label, example[feature]), alias if alias != label else "")


def _prepare(make_builder: Callable[[], Any], root: os.PathLike[str]) -> Any:
    """Of the processes that share the folder, one downloads and the others wait."""
    lock = lease.Lease(storage.parse(root), ".udke-lock")
    if not lock.acquire():
        warnings.warn(f"waiting for another process to prepare a data set in {root}", stacklevel=2)
        with warnings.catch_warnings(action="ignore"):
            while not lock.acquire():
                time.sleep(lease.RENEWAL / 10)
    try:
        builder = make_builder()  # A new one, since a builder reads the folder when it is made.
        if not builder.is_prepared():
            builder.download_and_prepare()
        return builder
    finally:
        lock.release()
