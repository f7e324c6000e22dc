import h5py
import numpy as np
import pytest
import reference
import scipy.io
from numpy.testing import assert_array_equal
from PIL import Image

from udke_jax.kernels.files import load_pool, read_kernels

pytestmark = pytest.mark.usefixtures("quick_compile")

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
        ("k.mat", lambda p: scipy.io.savemat(p, {"c": cells(9 * ROW, np.ones((3, 3)))}), [(1, 9), (3, 3)]),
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
    with pytest.warns(UserWarning, match="a list of 2 numbers"):
        assert len(read_kernels(tmp_path / "k.mat")) == 1


def test_a_pool_names_its_doubtful_kernels_and_a_picture_sized_one_its_layout(tmp_path):
    np.savez(tmp_path / "pool.npz", reference.gaussian(15, 1), reference.gaussian(15, 1) + 0.01)
    with pytest.warns(UserWarning, match=r"pool.npz\[1\] stands on an even offset"):
        load_pool([tmp_path / "pool.npz"])
    np.save(tmp_path / "otf.npy", np.fft.ifftshift(np.pad(reference.gaussian(15, 1), 250)))
    with pytest.raises(ValueError, match="fftshift"):
        read_kernels(tmp_path / "otf.npy")
