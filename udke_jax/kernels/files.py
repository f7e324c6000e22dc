"""Reading blur kernels from .mat, .npy, .npz, text and picture files, and writing a pool. Nothing is unpickled."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from udke_jax.imagefiles import formats, images
from udke_jax.imagefiles.picture import split_alpha
from udke_jax.kernels import text
from udke_jax.kernels.checks import diagnose
from udke_jax.kernels.ops import centre, centroid, normalise, resized
from udke_jax.kernels.text import SUFFIXES, NoTableError
from udke_jax.storage import versioned

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Mapping
    from pathlib import Path

    from jaxtyping import Float

    Kernel = Float[np.ndarray, "k k"]

LARGEST = 255  # Anything wider is a picture stored beside the kernels.
POOL_FORMAT, POOL_VERSION = "udke-jax-pool", 1
_ARRAYS = (".mat", ".npy", ".npz")
_LONGEST_TEXT = 16 * 2**20


def read_kernels(path: Path) -> dict[str, Float[np.ndarray, "rows columns"]]:
    """Every kernel in a file, or in the kernel files of a folder, by name and as stored."""
    if path.is_dir():
        files = _read_folder(path)
    elif path.exists():
        files = {path.name: _read_file(path)}
    else:
        raise FileNotFoundError(f"{path}: no such kernel file or folder")
    return {
        name if len(found) == 1 else f"{name}[{i}]": kernel
        for name, found in files.items()
        for i, kernel in enumerate(found)
    }


def read_kernel(path: Path, flip: bool = False) -> Float[np.ndarray, "rows columns"]:
    """The only kernel of a file, as stored. `flip` turns a convolution kernel into ours."""
    kernel, *others = read_kernels(path).values()
    if others:
        raise ValueError(f"{path} holds {1 + len(others)} kernels, but exactly one is needed")
    normalise(kernel, f"the kernel in {path}")  # So that an error names the file.
    return kernel[::-1, ::-1] if flip else kernel


def pool_bytes(kernels: dict[str, Float[np.ndarray, "k k"]], scale: int) -> bytes:
    """An .npz file of the kernels as one stack, with the names of their photos."""
    buffer, content = (
        io.BytesIO(),
        {"kernels": np.stack(list(kernels.values())), "names": list(kernels), "scale": scale},
    )
    np.savez(buffer, **versioned.stamp(POOL_FORMAT, POOL_VERSION, content))
    return buffer.getvalue()


def is_pool(path: Path) -> bool:
    """Whether `pool_bytes` made this file."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return str(file["format"]) == POOL_FORMAT
    except (ValueError, OSError, EOFError, KeyError, TypeError, zipfile.BadZipFile):
        return False


def _read_folder(folder: Path) -> dict[str, list[Float[np.ndarray, "rows columns"]]]:
    """Text beside kernels is often about them. It is passed over unless it is a kernel itself."""
    paths = formats.list_files(folder)
    found = {path: _read_file(path) for path in paths if path.suffix.lower() in (*_ARRAYS, *formats.BY_SUFFIX)}
    only_text = not found
    for path in paths:
        if path.suffix.lower() not in SUFFIXES:
            continue
        try:
            kernels = _read_file(path)
            if not only_text and len(set(kernels[0].shape)) > 1:
                raise ValueError(f"{path}: its table is not square")
            found[path] = kernels
        except NoTableError:
            continue
        except ValueError as error:
            if only_text:
                raise
            warnings.warn(f"passed over {error}", stacklevel=3)
    if not found:
        raise ValueError(f"{folder}: the folder holds no .mat, .npy, .npz, CSV, text or picture file with a kernel")
    return {path.relative_to(folder).as_posix(): found[path] for path in paths if path in found}


def _read_file(path: Path) -> list[Float[np.ndarray, "rows columns"]]:
    suffix = path.suffix.lower()
    if suffix not in _ARRAYS:
        values = [_read_picture(path)] if formats.claims_picture(path) else _read_text(path)
    else:
        try:
            values = _read_mat(path) if suffix == ".mat" else _read_numpy(path)
        except (ValueError, OSError, EOFError, IndexError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            cause = "it holds pickled objects, which are never loaded" if "pickle" in str(error) else error
            raise ValueError(f"{path}: cannot be read as a {suffix} file ({cause})") from error
    matrices = [(matrix, matrix.shape == np.shape(value)) for value in values for matrix in _matrices(value)]
    # MATLAB stores every list of numbers as a row. Beside matrices, a variable's row must sum to 1 to be a kernel.
    beside = suffix == ".mat" and any(min(matrix.shape) > 1 for matrix, _ in matrices)
    kernels = []
    for matrix, variable in matrices:
        if beside and variable and min(matrix.shape) == 1 and not np.isclose(matrix.sum(), 1, atol=0.01):
            warnings.warn(f"{path}: passed over a list of {matrix.size} numbers that do not sum to 1", stacklevel=4)
        elif max((matrix := _without_wide_frame(matrix)).shape) <= LARGEST:
            kernels.append(matrix)
    if not kernels:
        causes = [note for matrix, _ in matrices[:1] for note in diagnose(matrix, "its matrix")]
        raise ValueError("; ".join([f"{path}: holds no kernel, that is, no matrix from 2 to {LARGEST} wide", *causes]))
    return kernels


def _without_wide_frame(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "fewer narrower"]:
    """A PSF is often stored at the size of its picture. It keeps its middle."""
    if max(matrix.shape) <= LARGEST or not matrix.any():
        return matrix
    reaches = [np.abs(used - n // 2).max() for used, n in zip(np.nonzero(matrix), matrix.shape, strict=True)]
    return matrix[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in zip(matrix.shape, reaches, strict=True))]


def _read_picture(path: Path) -> Float[np.ndarray, "rows columns"]:
    picture = images.read(path)
    colour, alpha = split_alpha(picture.pixels[..., picture.shown_channels()].astype(np.float64))
    return (colour * (1 if alpha is None else alpha)).mean(-1)


def _read_text(path: Path) -> list[Float[np.ndarray, "rows columns"]]:
    try:
        if path.stat().st_size > _LONGEST_TEXT:
            raise ValueError(f"it is longer than {_LONGEST_TEXT // 2**20} MiB")
        return text.parse(path.read_bytes())
    except ValueError as error:
        raise type(error)(f"{path}: cannot be read as a kernel in CSV or text ({error})") from error


def _read_numpy(path: Path) -> list[np.ndarray]:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return [loaded]
        if "format" in loaded.files and str(loaded["format"]) == POOL_FORMAT:
            versioned.check(
                {name: str(loaded[name]) for name in ("format", "format_version")}, POOL_FORMAT, POOL_VERSION
            )
        return [loaded[name] for name in loaded.files]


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
        rows = value.ndim == 3 and value.shape[1] == 1 < value.shape[2]  # A stack of them.
        if value.ndim > 2 and not rows:
            value = value.squeeze()
        if value.ndim == 3 and value.shape[0] == value.shape[1] != value.shape[2] and not rows:
            value = np.moveaxis(value, 2, 0)
        if value.ndim in (2, 3) and value.size and max(value.shape[-2:]) > 1:
            yield from value.astype(np.float64).reshape(-1, *value.shape[-2:])


def load_pool(paths: Iterable[Path], size: int | None = None, flip: bool = False) -> dict[str, Kernel]:
    stored: dict[str, Kernel] = {}
    for path in paths:
        for name, kernel in read_kernels(path).items():
            stored[f"{path}/{name}" if name in stored else name] = kernel
    return fit_pool(stored, size, flip)


def fit_pool(kernels: Mapping[str, Any], size: int | None = None, flip: bool = False) -> dict[str, Kernel]:
    """Centred kernels by name, fitted to `size` if it is given. `flip` turns convolution kernels into ours."""
    pool, losses, doubts = {}, {}, []
    for name, stored in kernels.items():
        whole = centre(normalise(stored[::-1, ::-1] if flip else stored, f"the kernel {name}"))
        doubts += diagnose(np.asarray(stored), f"the kernel {name}")
        fitted = resized(whole, size or len(whole))
        losses[name] = 1 - np.abs(fitted).sum() / np.abs(whole).sum()
        for _ in range(20):  # Cropping moves the centroid.
            fitted = normalise(fitted, f"the cropped kernel {name}")
            if np.abs(centroid(fitted)).max() < 0.02:
                break
            fitted = resized(centre(fitted), len(fitted))
        pool[name] = fitted / fitted.sum()
    for doubt in doubts[:3] + [f"{len(doubts) - 3} more such faults follow in the same kernels"] * (len(doubts) > 3):
        warnings.warn(doubt, stacklevel=2)
    if cut := [name for name, lost in losses.items() if lost > 0.01]:
        worst = max(cut, key=losses.__getitem__)
        warnings.warn(
            f"fitting to {size}x{size} cuts off mass from {len(cut)} of {len(pool)} kernels, "
            f"most from {worst} ({losses[worst]:.0%})",
            stacklevel=2,
        )
    return pool
