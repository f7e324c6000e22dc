import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import reference
import scipy.io
from numpy.testing import assert_array_equal
from PIL import Image

from udke_jax.kernels.files import load_pool, pool_bytes, read_kernel, read_kernels

LOPSIDED = np.arange(1.0, 26).reshape(5, 5) ** 2


def write_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        cell = file.create_group("#refs#").create_dataset("a", data=LOPSIDED.T)
        file.create_dataset("psfs", data=np.array([[cell.ref]], h5py.ref_dtype))


def cells(*arrays):
    cell = np.empty((1, len(arrays)), object)
    cell[0] = arrays
    return cell


@pytest.mark.parametrize(
    ("name", "write", "count"),
    [
        ("k.npy", lambda p: np.save(p, LOPSIDED), 1),
        ("k.npy", lambda p: np.save(p, np.stack([LOPSIDED] * 3)), 3),
        ("k.npz", lambda p: np.savez(p, first=LOPSIDED, scale=2, second=LOPSIDED), 2),
        ("k.mat", lambda p: scipy.io.savemat(p, {"any_name": LOPSIDED, "note": "text", "sigma": 2.0}), 1),
        ("k.mat", lambda p: scipy.io.savemat(p, {"stack": np.stack([LOPSIDED] * 2, -1)}), 2),
        ("k.mat", lambda p: scipy.io.savemat(p, {"c": cells(LOPSIDED, np.ones((3, 3))), "s": {"k": LOPSIDED}}), 3),
        ("k.MAT", write_v73, 1),
        ("k.png", lambda p: Image.fromarray(LOPSIDED.astype(np.uint16)).save(p), 1),
    ],
)
def test_kernel_files_are_read_unturned(tmp_path, name, write, count):
    write(tmp_path / name)
    kernels = list(read_kernels(tmp_path).values())
    assert len(kernels) == count
    assert_array_equal(kernels[0], LOPSIDED)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("k.npy", lambda p: np.save(p, cells(LOPSIDED, LOPSIDED[1:])), "pickled"),
        ("k.npy", lambda p: np.save(p, LOPSIDED * np.nan), "NaN"),
        ("k.npy", lambda p: np.save(p, LOPSIDED * 0), "positive sum"),
        ("k.npy", lambda p: np.save(p, np.ones(4)), "no kernel"),
        ("k.mat", lambda p: p.write_text("not MATLAB's"), "cannot be read"),
        ("k.npz", lambda p: p.write_bytes(b"PK\x03\x04"), "cannot be read"),
    ],
)
def test_faulty_kernel_files_are_named(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load_pool([tmp_path / name], 11)


ROW = np.full((1, 9), 1 / 9)


@pytest.mark.parametrize(
    ("name", "write", "shapes"),
    [
        ("k.mat", lambda p: scipy.io.savemat(p, {"c": cells(ROW, np.ones((3, 3)))}), [(1, 9), (3, 3)]),
        ("k.mat", lambda p: scipy.io.savemat(p, {"row": ROW, "box": np.ones((3, 3))}), [(1, 9), (3, 3)]),
        ("k.mat", lambda p: scipy.io.savemat(p, {"column": 9 * ROW.T}), [(9, 1)]),
        ("k.npy", lambda p: np.save(p, np.stack([ROW] * 3)), [(1, 9)] * 3),
        ("k.png", lambda p: Image.new("L", (9, 1), 200).save(p), [(1, 9)]),
        ("k.csv", lambda p: np.savetxt(p, ROW, delimiter=","), [(1, 9)]),
        ("k.txt", lambda p: np.savetxt(p, ROW.T), [(9, 1)]),
        ("k.npy", lambda p: np.save(p, np.pad(LOPSIDED, ((254, 253), (254, 253)))), [(5, 5)]),
    ],
)
def test_a_row_is_a_kernel_and_a_wide_frame_of_zeros_is_dropped(tmp_path, name, write, shapes):
    write(tmp_path / name)
    assert [kernel.shape for kernel in read_kernels(tmp_path / name).values()] == shapes


def test_a_list_of_numbers_beside_a_kernel_is_passed_over_aloud(tmp_path):
    scipy.io.savemat(tmp_path / "k.mat", {"kernel": LOPSIDED, "size": [5, 5]})
    with pytest.warns(UserWarning, match=r"shape \(1, 2\)"):
        assert len(read_kernels(tmp_path / "k.mat")) == 1


def test_a_pool_refuses_a_kernel_on_an_offset_or_in_fft_layout(tmp_path):
    np.savez(tmp_path / "pool.npz", reference.gaussian(15, 1), reference.gaussian(15, 1) + 0.01)
    with pytest.raises(ValueError, match=r"pool.npz\[1\] stands on an even offset"):
        load_pool([tmp_path / "pool.npz"])
    np.save(tmp_path / "otf.npy", np.fft.ifftshift(np.pad(reference.gaussian(15, 1), 250)))
    with pytest.raises(ValueError, match="fftshift"):
        read_kernels(tmp_path / "otf.npy")


@pytest.mark.parametrize("shape", [(255, 255), (64, 48), (40, 40, 3), (300, 400, 3)])
@pytest.mark.parametrize("total", [1, 255])
@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_pictures_beside_a_kernel_are_not_kernels(tmp_path, photo, shape, total, suffix):
    kernel = total * reference.gaussian(19, 2, 3)
    picture = photo[: shape[0], : shape[1]] if len(shape) == 3 else photo[: shape[0], : shape[1], 0] / 255
    save = scipy.io.savemat if suffix == "mat" else lambda path, arrays: np.savez(path, **arrays)
    save(tmp_path / f"k.{suffix}", {"x": picture, "f": kernel, "y": picture})
    with pytest.warns(UserWarning, match="passed over"):
        assert_array_equal(read_kernel(tmp_path / f"k.{suffix}"), kernel)


@pytest.mark.parametrize(("count", "rows", "columns"), [(5, 5, 5), (3, 5, 5), (4, 1, 5), (4, 3, 5)])
def test_a_stack_is_split_as_its_program_stores_it_or_where_it_sums_to_1(tmp_path, count, rows, columns):
    stack = np.random.default_rng(0).uniform(1, 2, (count, rows, columns))
    normalised = stack / stack.sum((1, 2), keepdims=True)
    for name, stored, expected in (
        ("a.mat", np.moveaxis(stack, 0, 2), stack),
        ("b.npy", stack, stack),
        ("c.mat", normalised, normalised),
        ("d.npy", np.moveaxis(normalised, 0, 2), normalised),
    ):
        path = tmp_path / name
        scipy.io.savemat(path, {"k": stored}) if name.endswith("mat") else np.save(path, stored)
        assert_array_equal(list(read_kernels(path).values()), expected)


def test_a_pool_of_another_scale_is_refused(tmp_path):
    (tmp_path / "pool.npz").write_bytes(pool_bytes({"a": reference.gaussian(5, 1)}, scale=2))
    assert list(load_pool([tmp_path], scale=2)) == ["pool.npz"]
    with pytest.raises(ValueError, match=r"pool.npz.*for x2, not x4"):
        load_pool([tmp_path], 19, scale=4)


def write_huge_npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive, archive.open("k.npy", "w") as k:
        np.lib.format.write_array(k, np.broadcast_to(0.0, (6000, 6000)))


def write_huge_v73(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("k", (20000, 20000), float, chunks=True)


def write_sparse_file(path):
    with path.open("wb") as file:
        file.truncate(2**30 if path.suffix == ".npy" else 2**25)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("k.npz", write_huge_npz),
        ("k.npz", lambda p: np.savez_compressed(p, np.ones((3_000_000, 2, 2), np.uint8))),
        ("k.npy", lambda p: np.save(p, np.ones((1000, 1, 255)))),
        ("k.npy", write_sparse_file),
        ("k.csv", write_sparse_file),
        ("k.csv", lambda p: p.write_text(("1," * 1500 + "\n") * 1500)),
        ("k.mat", write_huge_v73),
        ("k.mat", lambda p: scipy.io.savemat(p, {"c": cells(*[np.zeros((999, 999))] * 40)}, do_compression=True)),
    ],
)
def test_a_file_past_the_limits_is_refused_in_little_memory(tmp_path, name, write):
    write(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.*past the limit"):
            read_kernels(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
