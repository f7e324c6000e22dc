"""Reading blur kernels from .mat, .npy, .npz and picture files. Nothing is unpickled."""

from __future__ import annotations

import zipfile
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from udke_jax.io import formats, images
from udke_jax.io.pixels import split_alpha

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from jaxtyping import Float

LARGEST = 255  # Anything wider is a picture stored beside the kernels.


def read_kernels(path: Path) -> dict[str, Float[np.ndarray, "rows columns"]]:
    """Every kernel in a file, or in the kernel files of a folder, by name and as stored."""
    if path.is_dir():
        suffixes = {".mat", ".npy", ".npz", *formats.BY_SUFFIX}
        files = {p.relative_to(path).as_posix(): p for p in formats.list_files(path) if p.suffix.lower() in suffixes}
        if not files:
            raise ValueError(f"{path}: the folder holds no .mat, .npy, .npz or picture file")
    elif path.exists():
        files = {path.name: path}
    else:
        raise FileNotFoundError(f"{path}: no such kernel file or folder")
    kernels: dict[str, np.ndarray] = {}
    for name, file in files.items():
        found = _read_file(file)
        kernels |= {name if len(found) == 1 else f"{name}[{i}]": kernel for i, kernel in enumerate(found)}
    return kernels


def _read_file(path: Path) -> list[Float[np.ndarray, "rows columns"]]:
    suffix = path.suffix.lower()
    if suffix not in (".mat", ".npy", ".npz"):
        colour, alpha = split_alpha(images.read(path).pixels.astype(np.float64))
        values = [(colour * (1 if alpha is None else alpha)).mean(-1)]
    else:
        try:
            values = _read_mat(path) if suffix == ".mat" else _read_numpy(path)
        except (ValueError, OSError, EOFError, IndexError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            cause = "it holds pickled objects, which are never loaded" if "pickle" in str(error) else error
            raise ValueError(f"{path}: cannot be read as a {suffix} file ({cause})") from error
    kernels = [kernel for value in values for kernel in _matrices(value)]
    if not kernels:
        raise ValueError(f"{path}: holds no kernel, that is, no matrix from 2 to {LARGEST} wide")
    return kernels


def _read_numpy(path: Path) -> list[np.ndarray]:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        return [loaded] if isinstance(loaded, np.ndarray) else [loaded[name] for name in loaded.files]


def _read_mat(path: Path) -> list[Any]:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        try:
            return [value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")]
        except scipy.io.matlab.MatReadError as error:
            raise ValueError(error) from error

    def walk(node: Any) -> Iterator[np.ndarray]:
        if isinstance(node, h5py.Group):
            for name in node:
                if not name.startswith("#") and isinstance(node.get(name, getlink=True), h5py.HardLink):
                    yield from walk(node[name])
        elif h5py.check_ref_dtype(node.dtype):
            for reference in node[()].ravel():
                yield from walk(node.file[reference])
        elif node.attrs.get("MATLAB_class") != b"char":
            yield np.asarray(node).T  # Version 7.3 stores MATLAB's axes in reverse.

    with h5py.File(path, "r") as file:
        return list(walk(file))


def _matrices(value: Any) -> Iterator[Float[np.ndarray, "rows columns"]]:
    """The kernels in a matrix, a stack with the count first or last, a cell array or a struct."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _matrices(value[field])
    elif value.dtype == object:
        for cell in value.ravel("F"):
            yield from _matrices(cell)
    elif value.dtype.kind in "fiub":
        value = value.squeeze()
        if value.ndim == 3 and value.shape[0] == value.shape[1] != value.shape[2]:
            value = np.moveaxis(value, 2, 0)
        if value.ndim in (2, 3) and value.size and max(value.shape[-2:]) <= LARGEST:
            yield from value.astype(np.float64).reshape(-1, *value.shape[-2:])
