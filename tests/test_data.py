import io
import warnings

import h5py
import jax
import numpy as np
import pytest
import reference
import scipy.io
import tensorflow_datasets as tfds
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import color, data

from udke_jax.data import jpeg, sources
from udke_jax.data.finish import finish, scene
from udke_jax.data.pipeline import batches, cache_photos
from udke_jax.data.pool import load_pool
from udke_jax.data.sampler import FAMILIES, Draws, sample_kernel
from udke_jax.data.simulate import simulate
from udke_jax.inference.damage import estimate_noise
from udke_jax.io.kernels import read_kernels
from udke_jax.training.config import base_config
from udke_jax.training.inputs import gather_photos

pytestmark = pytest.mark.usefixtures("quick_compile")

LOPSIDED = np.arange(1.0, 26).reshape(5, 5) ** 2


@pytest.mark.parametrize(("size", "scale"), [(11, 2), (11, 4), (19, 4)])
def test_sampled_kernels_are_centred_varied_and_seeded(size, scale):
    draw = jax.jit(jax.vmap(lambda key, lens: sample_kernel(key, size, scale, FAMILIES, lens)))
    keys, lens = jax.random.split(jax.random.key(0), 2000), np.zeros(2000, bool)
    kernels = np.asarray(draw(keys, lens))
    assert_array_equal(kernels, draw(keys, lens))
    assert_allclose(kernels.sum((1, 2)), 1, atol=1e-5)
    assert_allclose([reference.centroid(kernel) for kernel in kernels], size // 2, atol=0.03)
    widths = (4 * np.pi * (kernels**2).sum((1, 2))) ** -0.5  # A Gaussian's sigma.
    assert widths.min() < 0.7
    assert widths.max() > size / 6
    lopsided = np.abs(kernels - kernels[:, ::-1, ::-1]).sum((1, 2)) > 0.1
    assert 0.2 < lopsided.mean() < 0.8
    assert kernels.min() < 0 <= np.min(draw(keys, ~lens))


@pytest.mark.parametrize("wrap", [True, False])
def test_a_simulated_example_is_the_blurred_crop_plus_its_noise(photo, wrap):
    camera, crop, kernel = base_config().camera, photo[:128, :128], (LOPSIDED / LOPSIDED.sum()).astype(np.float32)
    camera.update(wrap=wrap, noise_levels=(5.0,))
    example = jax.jit(lambda key, pool: simulate(key, crop, pool, camera, 2))(jax.random.key(0), kernel[None])
    expected = (
        reference.degrade(crop / 255, kernel, 2)
        if wrap
        else reference.degrade(crop / 255, kernel, 2, "constant")[1:-1, 1:-1]
    )
    assert_allclose(example.x, (crop if wrap else crop[2:-2, 2:-2]) / 255, atol=1e-6)
    assert np.std(255 * (example.y - expected)) == pytest.approx(5, rel=0.03)
    assert np.abs(255 * (example.y - expected)).max() < 25


def test_a_cameras_sharpening_is_in_the_blur_and_its_grain_is_grey(photo):
    sharp, kernel = photo[:160, 160:320] / np.float32(255), reference.gaussian(21, 1.5).astype(np.float32)
    low, white = reference.degrade(sharp, kernel, 2), np.random.default_rng(0).normal(size=(80, 80, 3))
    run = jax.jit(lambda white: finish(Draws(jax.random.key(1), 8), white, low, kernel, 2))
    (first, blur), (second, _) = run(white), run(-white)
    picture, grain = (first + second)[4:-4, 4:-4] / 2, (first - second)[4:-4, 4:-4] / 2
    expected = reference.degrade(sharp, np.asarray(blur), 2)[4:-4, 4:-4]
    assert reference.psnr(picture, expected) > reference.psnr(picture, low[4:-4, 4:-4]) + 20
    assert np.corrcoef(grain[..., 0].ravel(), grain[..., 1].ravel())[0, 1] > 0.8
    assert 0.2 < 255 * grain.std() < 7


def test_a_real_scene_is_softer_under_a_wider_blur_and_any_other_is_untouched():
    point = np.pad(np.ones((1, 1, 3), np.float32), ((8, 8), (8, 8), (0, 0)))
    run = jax.jit(lambda kernel, real: scene(Draws(jax.random.key(0), 2), point, kernel, 2, real)[..., 0])
    narrow, wide = (np.asarray(run(reference.gaussian(15, sigma), True)) for sigma in (1, 1.5))
    spreads = [np.sqrt(np.average((np.arange(17) - 8) ** 2, weights=spot.sum(0))) for spot in (narrow, wide)]
    assert 0.45 < spreads[0] < 1.1
    assert spreads[1] == pytest.approx(1.5 * spreads[0], rel=0.05)
    assert_array_equal(run(reference.gaussian(15, 1), False), point[..., 0])


def test_an_estimated_noise_level_errs_about_as_the_estimator_does():
    camera = base_config().camera
    camera.update(noise_levels=(0.0,), estimate_share=1.0)
    crop, keys = data.coffee()[100:300, 200:400], jax.random.split(jax.random.key(0), 15)
    run = jax.jit(jax.vmap(lambda key, pool: simulate(key, crop, pool, camera, 2), (0, None)))
    for sigma in (0.6, 1.5):
        examples = run(keys, reference.gaussian(9, sigma)[None])
        assert 0.5 < np.median(examples.noise) / estimate_noise(np.asarray(examples.y[0])) < 2


def test_soft_colour_keeps_the_brightness_and_only_resized_pictures_lose_their_noise(photo):
    camera, crop = base_config().camera, 64 + photo[300:364, 100:164] // 2
    camera.update(noise_levels=(5.0,), soft_colour_share=1.0, resized_clean_share=1.0)
    run = jax.jit(lambda pool: simulate(jax.random.key(0), crop, pool, camera, 2))
    lobed = np.outer(*[[-0.1, 0.3, 0.6, 0.3, -0.1]] * 2)
    resized, blurred = (run(kernel[None]) for kernel in (lobed, reference.gaussian(5, 1)))
    assert (resized.noise, blurred.noise) == (0, 5)
    assert_allclose(resized.y, reference.degrade(np.asarray(resized.x), lobed, 2), atol=1e-5)
    before, after = color.rgb2ycbcr(crop), color.rgb2ycbcr(np.asarray(resized.x))
    assert_allclose(after[..., 0], before[..., 0], atol=0.01)
    assert np.diff(after[..., 2]).std() < 0.9 * np.diff(before[..., 2]).std()


def test_simulated_jpeg_is_close_to_libjpeg(photo):
    crop, buffer = photo[:96, 150:250], io.BytesIO()
    Image.fromarray(crop).save(buffer, "JPEG", quality=70)
    real = np.asarray(Image.open(buffer)) / 255
    assert reference.psnr(jpeg.compress(crop / 255, 0.6, True), real) > reference.psnr(crop / 255, real) + 8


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


def test_a_pool_is_centred_fitted_and_flipped_on_request(tmp_path):
    np.save(tmp_path / "k.npy", np.pad(reference.gaussian(9, 1.4, 0.9) * (1 + np.arange(9)), ((0, 7), (4, 1))))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (plain,), (flipped,) = (load_pool([tmp_path], 11, flip).values() for flip in (False, True))
    assert_allclose(reference.centroid(plain), 5, atol=0.01)
    assert_allclose(flipped, plain[::-1, ::-1], atol=1e-4)
    assert np.abs(flipped - plain).max() > 1e-3
    with pytest.warns(UserWarning, match=r"cuts off mass.*k\.npy"):
        assert load_pool([tmp_path], 3)["k.npy"].sum() == pytest.approx(1)


def test_published_kernel_files_load(shared):
    with pytest.warns(UserWarning, match="cuts off mass"):
        pool = load_pool([shared / "data/kernels/files"], 11)
    assert len(pool) == 8 + 12 + 4
    assert_allclose([reference.centroid(kernel) for kernel in pool.values()], 5, atol=0.05)


def test_odd_photos_are_converted_or_skipped_by_name(photos, photo, tmp_path):
    Image.fromarray(photo[:80, :80, 0]).save(photos / "grey.png")
    Image.fromarray(photo[:80, :80]).convert("RGBA").save(photos / "rgba.png")
    Image.fromarray(photo[:20, :200]).save(photos / "small.png")
    (photos / "corrupt.png").write_bytes((photos / "a.png").read_bytes()[:4000])
    with pytest.warns(UserWarning, match="skipping") as caught:
        cached = cache_photos(sources.from_folder(photos), tmp_path / "cache", 64)
    assert [str(warning.message).split()[1] for warning in caught] == ["corrupt.png:", "small.png:"]
    pixels = {entry.name: np.load(entry.path) for entry in cached}
    assert_array_equal(pixels["grey.png"], photo[:80, :80, :1].repeat(3, -1))
    assert_array_equal(pixels["rgba.png"], photo[:80, :80])


def test_crops_depend_only_on_the_seed_step_and_member_and_need_no_second_decode(photos, tmp_path):
    listed = sources.from_folder(photos)
    cache_photos(listed, tmp_path, 32)
    cached = cache_photos([entry._replace(load=pytest.fail) for entry in listed], tmp_path, 32)
    whole = np.stack(list(batches(cached, 32, 0, range(5), range(4))))
    assert_array_equal(list(batches(cached, 32, 0, range(3, 5), range(2, 4))), whole[3:, 2:])
    assert len({crop.tobytes() for crop in whole.reshape(20, -1)}) == 20
    assert (next(batches(cached, 32, 1, range(1), range(4))) != whole[0]).any()


def test_a_tfds_set_mixes_with_a_folder_and_can_be_evaluated(udke, photos, photo, tmp_path, monkeypatch):
    # Or tensorflow-datasets asks its public bucket about the set.
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)

    class UdkeTestPairs(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = tfds.features.FeaturesDict({"lr": tfds.features.Image(), "hr": tfds.features.Image()})
            return tfds.core.DatasetInfo(builder=self, features=features)

        def _split_generators(self, _):
            return {"train": self._generate_examples(5), "validation": self._generate_examples(2)}

        def _generate_examples(self, count):
            for i in range(count):
                yield i, {"lr": photo[:8, :8], "hr": photo[50 * i : 50 * i + 72, :72]}

    UdkeTestPairs(data_dir=tmp_path / "tfds").download_and_prepare()
    data = base_config().data
    data.update(folders=str(photos), tfds="udke_test_pairs", tfds_dir=str(tmp_path / "tfds"), validation=2)
    training, held = gather_photos(data, tmp_path / "cache", 64)
    assert (len(training), len(held)) == (6, 2)
    found = {np.load(entry.path).tobytes() for entry in training + held}
    assert found > {photo[50 * i : 50 * i + 72, :72].tobytes() for i in range(5)}
    status, out, _ = udke("degrade", "--tfds", data.tfds, "--tfds-dir", data.tfds_dir, "-o", tmp_path / "set")
    assert (status, "wrote 2 pairs" in out) == (0, True)
