"""Reading blur kernels from .mat, .npy, .npz, text and picture files, and writing a pool. Nothing is unpickled."""

import csv
import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from udke_jax.imagefiles import formats, images
from udke_jax.imagefiles.picture import split_alpha
from udke_jax.kernels import checks, ops, text
from udke_jax.kernels.checks import Matrix
from udke_jax.kernels.ops import Kernel
from udke_jax.storage import versioned

POOL_FORMAT = "udke-jax-pool"
POOL_VERSION = 1
WIDEST = 255
MOST_KERNELS = 100_000
MOST_NUMBERS = 50_000_000
MOST_BYTES = 256 * 2**20  # Of one file, unpacked. Text may have a sixteenth of it.
_ARRAYS = (".mat", ".npy", ".npz")
_TEXTS = (".csv", ".tsv", ".txt", ".dat", ".asc", ".prn")
_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    LookupError,
    TypeError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    csv.Error,
)


def read_kernels(path: Path, scale: int | None = None) -> dict[str, Matrix]:
    """Every kernel in a file, or in the kernel files of a folder, by name and as stored.

    A pool of `udke kernels` is refused if it was made for another `scale`.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such kernel file or folder")
    files = {path.name: path}
    if path.is_dir():
        files = {
            file.relative_to(path).as_posix(): file
            for file in formats.list_files(path)
            if file.suffix.lower() in (*_ARRAYS, *_TEXTS, *formats.BY_SUFFIX)
        }
    only_text = all(file.suffix.lower() in _TEXTS for file in files.values())
    kernels = {}
    area = 0
    for name, file in files.items():
        found = _read_file(file, scale)
        if file.suffix.lower() not in _TEXTS:
            if not found:
                raise ValueError(f"{file}: holds no kernel")
        elif not only_text and any(len(kernel) != len(kernel.T) for kernel in found):
            raise ValueError(f"{file}: its table is not square, so it may be about the kernels beside it; move it out")
        for index, kernel in enumerate(found):
            kernels[f"{name}[{index}]" if len(found) > 1 else name] = kernel
            area += max(kernel.shape) ** 2
        _limit(len(kernels), MOST_KERNELS, "kernels", str(path))
        _limit(area, MOST_NUMBERS, "numbers", str(path))
    if not kernels:
        raise ValueError(f"{path}: holds no table of numbers, and no other kernel; save a spreadsheet as CSV")
    return kernels


def read_kernel(path: Path, flip: bool = False, scale: int | None = None) -> Float[np.ndarray, "*grid rows columns"]:
    """The only kernel of a file, or its grid `(rows, columns, k, k)`. `flip` turns a convolution kernel into ours."""
    kernels = list(read_kernels(path, scale).values())
    cells = _grid_shape(path, scale) if len(kernels) > 1 else ()
    if math.prod(cells) != len(kernels):
        raise ValueError(f"{path} holds {len(kernels)} kernels, but exactly one is needed, or a grid with four axes")
    kernel = np.reshape(kernels, (*cells, *kernels[0].shape))
    checks.checked_or_grid(kernel, f"the kernel in {path}")
    return kernel[..., ::-1, ::-1] if flip else kernel


def _grid_shape(path: Path, scale: int | None) -> tuple[int, ...]:
    arrays = _read_arrays(path, scale) if path.suffix.lower() in _ARRAYS and path.is_file() else []
    return next((_as_grid(array).shape[:2] for array in arrays if array.ndim == 4), ())


def load_pool(
    paths: Iterable[Path], size: int | None = None, flip: bool = False, scale: int | None = None
) -> dict[str, Kernel]:
    """The kernels of these files and folders, as `fit_pool` gives them. A pool of another `scale` is refused."""
    stored: dict[str, Matrix] = {}
    for path in paths:
        for name, kernel in read_kernels(path, scale).items():
            stored[f"{path}/{name}" if name in stored else name] = kernel
    return fit_pool(stored, size, flip)


def fit_pool(kernels: Mapping[str, Any], size: int | None = None, flip: bool = False) -> dict[str, Kernel]:
    """Centred kernels of sum 1, on a support of `size` if that keeps 99% of each. `flip` is as for `read_kernel`."""
    pool = {}
    needs = {}
    for name, stored in kernels.items():
        pool[name] = ops.centre(checks.checked(np.flip(stored) if flip else stored, f"the kernel {name}"))
        weights = np.abs(pool[name])
        needs[name] = size or len(weights)
        while ops.resized(weights, needs[name]).sum() < 0.99 * weights.sum():
            needs[name] += 2
    if size and max(needs.values(), default=0) > size:
        widest = max(needs, key=needs.__getitem__)
        raise ValueError(
            f"fitting to {size}x{size} cuts over 1% off the kernel {widest}, which needs a kernel size of "
            f"{needs[widest]}; raise the size, or crop the kernels or leave the wide ones out"
        )
    return {name: ops.fitted(kernel, needs[name]) for name, kernel in pool.items()}


def pool_bytes(kernels: dict[str, Kernel] | np.ndarray, scale: int) -> bytes:
    """An .npz file of a grid, or of the kernels as one stack with the names of their photos."""
    buffer = io.BytesIO()
    content: dict[str, Any] = {"kernels": kernels, "scale": scale}
    if isinstance(kernels, dict):
        content |= {"kernels": np.stack(list(kernels.values())), "names": list(kernels)}
    np.savez(buffer, **versioned.stamp(POOL_FORMAT, POOL_VERSION, content))
    return buffer.getvalue()


def _limit(amount: int, most: int, unit: str, name: str = "it") -> None:
    if amount > most:
        raise ValueError(f"{name} holds {amount:,} {unit}, past the limit of {most:,}; keep only the kernels you need")


def _read_file(path: Path, scale: int | None) -> list[Matrix]:
    suffix = path.suffix.lower()
    try:
        _limit(path.stat().st_size, MOST_BYTES, "bytes")
        if suffix in _ARRAYS:
            matrices = _kernels_among(_read_arrays(path, scale), count_last=suffix == ".mat", path=path)
        elif formats.claims_picture(path):
            matrices = [_read_picture(path)]
        else:
            _limit(path.stat().st_size, MOST_BYTES // 16, "bytes of text")
            matrices = text.parse(path.read_bytes())
        return [_without_wide_frame(matrix.astype(np.float64)) for matrix in matrices if matrix.size > 1]
    except _DAMAGE as error:
        cause = "it holds pickled objects, which are never loaded" if "pickle" in str(error) else error
        raise ValueError(f"{path}: cannot be read as kernels: {cause}") from error


def _without_wide_frame(matrix: Matrix) -> Matrix:
    """A PSF is often stored at the size of its picture. It keeps its middle."""
    if max(matrix.shape) <= WIDEST:
        return matrix
    for _ in range(2):
        middle = len(matrix) // 2
        reach = np.abs(np.flatnonzero(matrix.any(1)) - middle).max(initial=0)
        matrix = matrix[max(middle - reach, 0) : middle + reach + 1].T
    if max(matrix.shape) > WIDEST:
        raise ValueError(
            f"a matrix of shape {matrix.shape} is past the limit of {WIDEST} a side; crop it around the blur, "
            "after numpy.fft.fftshift if its origin is in a corner"
        )
    return matrix.copy()


def _read_picture(path: Path) -> Matrix:
    picture = images.read(path)
    _limit(picture.pixels.size, MOST_NUMBERS, "numbers")
    colour, alpha = split_alpha(picture.pixels[..., picture.shown_channels()].astype(np.float64))
    return (colour if alpha is None else colour * alpha).mean(-1)


def _read_arrays(path: Path, scale: int | None) -> Iterable[np.ndarray]:
    return _read_mat(path) if path.suffix.lower() == ".mat" else _read_numpy(path, scale)


def _read_numpy(path: Path, scale: int | None) -> Iterable[np.ndarray]:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return [loaded]
        _limit(sum(member.file_size for member in loaded.zip.infolist()), MOST_BYTES, "bytes")
        arrays = dict(loaded)
    if str(arrays.get("format")) != POOL_FORMAT:
        return arrays.values()
    versioned.check({"format": POOL_FORMAT, "format_version": arrays["format_version"]}, POOL_FORMAT, POOL_VERSION)
    if scale and arrays["scale"] != scale:
        raise ValueError(
            f"the pool is for x{arrays['scale']}, not x{scale}; make one with `udke kernels --scale {scale}`"
        )
    return [arrays["kernels"]]


def _read_mat(path: Path) -> Iterator[np.ndarray]:
    """Every array, in cells and structs too. pymatreader cannot serve: it makes a column a row, and has no limits."""
    import h5py
    import scipy.io

    def walk(node: Any) -> Iterator[np.ndarray]:
        if isinstance(node, h5py.Group):
            for name in node:
                if not name.startswith("#") and isinstance(node.get(name, getlink=True), h5py.HardLink):
                    yield from walk(node[name])
        elif isinstance(node, h5py.Dataset) and node.attrs.get("MATLAB_class") != b"char":
            _limit(node.nbytes, MOST_BYTES, "bytes")
            yield from walk(np.asarray(node).T)  # Version 7.3 stores MATLAB's axes in reverse.
        elif isinstance(node, h5py.Reference):
            yield from walk(file[node])
        elif isinstance(node, np.ndarray) and node.dtype.hasobject:
            for part in [node[field] for field in node.dtype.names or ()] or node.ravel("F"):
                yield from walk(part)
        elif isinstance(node, np.ndarray):
            yield node

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            yield from walk(file)
        return
    try:
        if scipy.io.matlab.matfile_version(path)[0] == 1:
            _limit(_unpacked_size(path.read_bytes()), MOST_BYTES, "bytes")
        cells = sum(math.prod(shape) for _, shape, kind in scipy.io.whosmat(path) if kind in ("cell", "struct"))
        _limit(cells, MOST_KERNELS, "cells")
        for name, variable in scipy.io.loadmat(path).items():
            if not name.startswith("__"):
                yield from walk(variable)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error


def _unpacked_size(content: bytes) -> int:
    """Of a version 5 file's compressed variables, from their tags. SciPy does not give the size of a cell's content."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    total = 0
    start = 128
    while start < len(content):
        kind, size = tag.unpack_from(content, start)
        start += tag.size
        if kind == 15:
            total += tag.unpack(zlib.decompressobj().decompress(content[start : start + 1024], tag.size))[1]
        start += size
    return total


def _kernels_among(arrays: Iterable[np.ndarray], count_last: bool, path: Path) -> list[Matrix]:
    """The matrices of a file's arrays, without the pictures and lists of numbers that are stored beside kernels."""
    stacks = []
    numbers = 0
    for array in arrays:
        numbers += array.size
        _limit(numbers, MOST_NUMBERS, "numbers")
        if array.dtype.kind in "fiub" and array.ndim > 1 and array.size > 1:
            stacks.append(_as_stack(array, count_last))
    any_normalised = any(checks.sums_to_one(stack) for stack in stacks if min(stack.shape[1:]) > 1)
    kept = []
    for stack in stacks:
        shape = stack.shape[1:]
        large = max(shape) >= checks.SMALLEST_PICTURE
        other = min(shape) == 1 or (large and (any_normalised or checks.is_picture(stack[0].astype(np.float32))))
        if other and len(stacks) > 1 and not checks.sums_to_one(stack):
            warnings.warn(f"{path}: passed over an array of shape {shape} that does not sum to 1", stacklevel=2)
        else:
            kept.append(stack)
    _limit(sum(map(len, kept)), MOST_KERNELS, "kernels")
    return [matrix for stack in kept for matrix in stack]


def _as_stack(array: np.ndarray, count_last: bool) -> np.ndarray:
    """With the count first. The matrices lie where they are square, else where they sum to 1, else as is customary."""
    if array.ndim == 4 and _as_grid(array).shape[2] == _as_grid(array).shape[3] > 1:
        return np.concatenate(_as_grid(array))
    if array.ndim > 3:
        array = array.squeeze()
    if array.ndim > 3:
        raise ValueError(
            f"it holds an array of shape {array.shape}, but a stack of kernels has three axes, and a grid four"
        )
    if array.ndim < 3:
        return np.atleast_2d(array)[None]
    _limit(max(array.shape), MOST_KERNELS, "kernels")
    stacks = [array, np.moveaxis(array, 2, 0)]
    if count_last or array.shape[2] == 3 < array.shape[1]:  # Or the colours of a picture.
        stacks.reverse()
    return max(stacks, key=lambda stack: (stack.shape[1] == stack.shape[2] > 1, checks.sums_to_one(stack)))


def _as_grid(array: np.ndarray) -> np.ndarray:
    """With the cells first. MATLAB's users put them last."""
    grids = array, array.transpose(2, 3, 0, 1)
    return max(grids, key=lambda grid: (grid.shape[2] == grid.shape[3] > 1, checks.sums_to_one(grid)))
