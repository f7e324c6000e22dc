import jax
import numpy as np
import pytest
import reference
from made import jpeg, observed
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

from udke_jax import resources, upscale
from udke_jax.model.programs import compilations
from udke_jax.photo import tiled

each_scale = pytest.mark.parametrize("scale", [2, *(pytest.param(n, marks=pytest.mark.long) for n in (3, 4))])


def pillow(pixels, scale):
    image = Image.fromarray(pixels)
    return np.asarray(image.resize((round(image.width * scale), round(image.height * scale)), Image.Resampling.BICUBIC))


def displacement(image, target):
    """The least-squares shift between two nearly equal pictures, in pixels."""
    image, target = (
        reference.degrade(np.atleast_3d(a), reference.gaussian(15, 2.5), 1)[12:-12, 12:-12] for a in (image, target)
    )
    slopes = np.stack([slope.ravel() for slope in np.gradient((image + target) / 2, axis=(0, 1))], 1)
    return np.linalg.lstsq(slopes, (target - image).ravel())[0]


@pytest.fixture(scope="module")
def small(photo):
    return observed(photo[40:136, 160:256])


@each_scale
@pytest.mark.long
def test_the_shipped_models_recover_the_picture_and_its_blur(photo, scale):
    truth, kernel = photo[:504, :504], reference.gaussian(4 * scale + 3, 0.9 * scale, 0.5 * scale)
    low = observed(truth, scale, kernel, 2.55)
    result = upscale(low, scale, align="corner")
    assert (
        reference.psnr(result.image, truth / 255)
        > reference.psnr(reference.degrade(truth / 255, kernel, 1, "reflect"), truth / 255) + 2
    )
    assert np.linalg.norm(result.kernel - kernel) < 0.25 * np.linalg.norm(kernel)
    assert result.kernel.min() >= 0
    assert result.kernel.sum() == pytest.approx(1, abs=1e-5)
    assert_allclose(reference.centroid(result.kernel), len(kernel) // 2, atol=0.1)


@each_scale
def test_the_default_grid_is_pillows_and_alpha_shares_it(photo, scale):
    low = pillow(photo[:336, 100:436], 1 / 4)
    result = upscale(np.dstack([low, low[..., 1].clip(1)]), scale).image
    assert np.abs(displacement(result[..., :3], pillow(low, scale) / 255)).max() < 0.15
    assert np.abs(displacement(result[..., 3], result[..., 1])).max() < 0.15
    assert_allclose(
        displacement(upscale(low, scale, align="corner").image, result[..., :3]), -(scale - 1) / 2, atol=0.15
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "factor"), [({"scale": 1}, 1), ({"width": 138}, 1.5), ({"scale": 2.5}, 2.5), ({"height": 552}, 6)]
)
def test_any_factor_beats_bicubic_on_its_grid_and_gives_a_kernel_in_output_pixels(photo, size, factor):
    truth = pillow(photo, 92 * factor / 512)
    centres = (np.indices((92, 92)) + 0.5) * factor - 0.5
    planes = (ndimage.gaussian_filter(plane / 255, 0.9 * factor) for plane in np.moveaxis(truth, -1, 0))
    low = np.uint8(np.rint(255 * np.dstack([ndimage.map_coordinates(p, centres, order=1) for p in planes])))
    bicubic, result = pillow(low, factor) / 255, upscale(low, **size, passes=1)
    known = upscale(low, **size, kernel=(kernel := reference.gaussian(int(3 * factor) * 2 + 1, 0.9 * factor)), passes=1)
    for image in (result.image, known.image):
        assert reference.psnr(image, truth / 255) > reference.psnr(bicubic, truth / 255) + 1.5
        assert np.abs(displacement(image, bicubic)).max() < 0.06 * factor
    offsets = np.arange(len(result.kernel)) - len(result.kernel) // 2
    assert np.sqrt(result.kernel.sum(0) @ offsets**2) == pytest.approx(0.9 * factor, rel=0.15)
    assert_allclose(known.kernel, kernel, atol=1e-6)


def test_the_corner_grid_holds_between_whole_factors(small):
    corner, centre = (upscale(small, 1.5, align=align).image for align in ("corner", "center"))
    assert_allclose(displacement(corner, centre), -0.25, atol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("scale", [2, 1.5])
@pytest.mark.parametrize(("precision", "levels"), [("float32", 0.5), ("auto", 2)])
def test_a_region_is_that_part_of_the_whole(photo, scale, precision, levels):
    """In integers, a tiny difference can tip a rounding."""
    low = observed(photo[:256, 100:356], noise=2)
    low = np.dstack([low, low[..., 0].clip(1)])
    whole, part = (upscale(low, scale, region=region, precision=precision) for region in (None, (74, 0, 30, 20)))
    assert (part.noise, part.kernel.tolist()) == (whole.noise, whole.kernel.tolist())
    assert_allclose(part.image, whole.image[: int(20 * scale), int(74 * scale) : int(104 * scale)], atol=levels / 255)


def test_a_known_off_centre_kernel_is_honoured_on_the_corner_grid_and_centred_on_the_other(photo):
    truth, kernel = photo[:160, 150:310], np.roll(reference.gaussian(13, 1.5, 1), (1, -2), (0, 1))
    low = observed(truth, kernel=kernel)
    corner, centre = (upscale(low, noise=0, kernel=3 * kernel, align=align) for align in ("corner", "center"))
    assert_allclose(corner.kernel, kernel, atol=1e-7)
    assert np.abs(displacement(corner.image, truth / 255)).max() < 0.1
    assert np.abs(displacement(centre.image, pillow(low, 2) / 255)).max() < 0.15


@pytest.mark.parametrize("quality", [None, 90, 70])
def test_ordinary_resized_and_compressed_pictures_gain(photo, quality):
    low = pillow(photo, 0.5)
    low = jpeg(low, quality) if quality else low
    gain = reference.psnr(upscale(low).image, photo / 255) - reference.psnr(pillow(low, 2) / 255, photo / 255)
    assert gain > (0.3 if quality else 1.5)


def test_a_resizers_name_is_its_kernel(photo):
    truth = photo[40:136, 160:256]
    for name in ("bicubic", "box"):
        low = np.asarray(Image.fromarray(truth).resize((48, 48), Image.Resampling[name.upper()]))
        right, wrong = (upscale(low, kernel=kernel, noise=0).image for kernel in (name, "gaussian:1.5"))
        assert reference.psnr(right, truth / 255) > reference.psnr(pillow(low, 2) / 255, truth / 255) + 0.5
        assert reference.psnr(right, truth / 255) > reference.psnr(wrong, truth / 255) + 3


def test_a_frame_of_zeros_changes_neither_the_result_nor_the_work(small, monkeypatch):
    kernel, sizes, restore = reference.gaussian(11, 1.5), [], tiled.restore

    def noting(plan, measured, blur, *rest):
        sizes.append(blur.stages.shape[-1])
        return restore(plan, measured, blur, *rest)

    monkeypatch.setattr(tiled, "restore", noting)
    framed = (np.pad(kernel, 2), np.pad(kernel, 300), np.pad(kernel, ((20, 280), (150, 150))))
    first, *others = (upscale(small, kernel=each).image for each in framed)
    assert sizes == [15] * 3
    assert_allclose(others, [first] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [(lambda k: 3000 * k / k.max() + 100, "subtract that background"), (np.fft.ifftshift, "fftshift")],
)
def test_a_kernel_that_cannot_be_meant_gets_its_remedy(small, spoil, remedy):
    with pytest.raises(ValueError, match=remedy):
        upscale(small, kernel=spoil(reference.gaussian(15, 1.2)))


def test_masked_samples_have_no_effect_and_stay_masked(small):
    mask = np.zeros(small.shape, bool)
    mask[10:14, 20:30], mask[30, 30, 1] = True, True
    a, b = (upscale(np.ma.array(np.where(mask, fill, small / 255), mask=mask)) for fill in (np.nan, 1e6))
    assert_array_equal(a.image.data, b.image.data)
    assert_array_equal(a.image.mask, mask.repeat(2, 0).repeat(2, 1))
    assert reference.psnr(a.image.data[70:], upscale(small).image[70:]) > 40


def test_every_dtype_and_layout_gives_the_same_picture(small):
    expected = upscale(small, noise=1).image
    for other in (small.astype(np.uint16) * 257, small / 255, np.asfortranarray(small), jax.numpy.asarray(small)):
        assert_allclose(upscale(other, noise=1).image, expected, atol=1e-4)
    grey = upscale(small[..., 1], noise=1).image
    assert_array_equal(upscale(small[..., 1:2], noise=1).image, grey[..., None])
    assert reference.psnr(grey, expected[..., 1]) > 32


def test_a_very_dark_16_bit_picture_keeps_its_detail(small):
    dark = upscale(small.astype(np.uint16)).image * 257
    assert reference.psnr(dark, upscale(small).image) > 35


def test_hidden_colour_never_leaks(small):
    hidden = np.indices(small.shape[:2]).sum(0) > 60
    a, b = (
        upscale(np.dstack([np.where(hidden[..., None], fill, small), np.uint8(255) * ~hidden]))
        for fill in np.uint8([0, 255])
    )
    assert_array_equal(a.image, b.image)


@each_scale
def test_flat_colours_stay_and_tiny_pictures_get_their_size(scale):
    for shape, colour in (
        ((1, 1), (200, 30, 90)),
        ((1, 7), (0, 0, 0)),
        ((50, 55), (255, 255, 255)),
        ((60, 60), (10, 128, 250)),
    ):
        image = upscale(np.full((*shape, 3), colour, np.uint8), scale).image
        assert image.shape == (shape[0] * scale, shape[1] * scale, 3)
        assert np.abs(255 * image - colour).max() < 1


@each_scale
def test_borders_neither_wrap_nor_ring(scale):
    scene = np.linspace(20, 235, 72 * scale)[None, :, None] + np.random.default_rng(0).normal(
        0, 6, (72 * scale, 72 * scale, 1)
    )
    truth, trim = scene.repeat(3, -1), 6 * scale
    low = observed(truth, scale)[6:-6, 6:-6]
    error = (upscale(low, scale, align="corner").image - truth[trim:-trim, trim:-trim] / 255) ** 2
    for edge in (error[:, :2], error[:, -2:], error[:2], error[-2:]):
        assert np.sqrt(edge.mean()) < 1.3 * np.sqrt(error[trim:-trim, trim:-trim].mean())


@pytest.mark.parametrize(("scale", "precision", "levels"), [(2, "float32", 0.5), (4, "float32", 0.5), (2, "auto", 3)])
@pytest.mark.long
def test_tiles_agree_with_the_whole(photo, scale, precision, levels):
    low = observed(photo, noise=1)[:211, :173]
    whole, pieces = (upscale(low, scale, tile=tile, precision=precision) for tile in (256, 128))
    assert_array_equal(whole.kernel, pieces.kernel)
    assert reference.psnr(whole.image, pieces.image) > 55
    # The seams are inside. At the far edges the two differ in how much padding follows.
    assert np.abs(whole.image - pieces.image)[: -12 * scale, : -12 * scale].max() < levels / 255


def test_many_sizes_share_a_few_compilations(photo):
    upscale(photo[:70, :90])
    with compilations() as compiled:
        for height, width in ((64, 64), (65, 512), (301, 150), (144, 145)):
            upscale(photo[:height, :width])
    assert not compiled


def test_more_passes_give_a_better_picture_and_one_is_the_default(photo):
    truth = photo[40:136, 160:256]
    low = observed(truth, noise=5)
    default, one, four, eight = (upscale(low, align="corner", passes=passes).image for passes in (None, 1, 4, 8))
    assert reference.psnr(one, truth / 255) < min(reference.psnr(image, truth / 255) for image in (four, eight))
    assert_array_equal(default, one)


def test_strength_leaves_part_of_the_blur(small):
    none, half, full = (upscale(small, strength=strength, align="corner").image for strength in (0, 0.5, 1))
    assert reference.psnr(none[::2, ::2], small / 255) > 38
    assert reference.psnr(half, (none + full) / 2) > 50 > reference.psnr(half, full)


def test_noise_beyond_the_training_range_warns(small):
    with pytest.warns(UserWarning, match="beyond the 16"):
        assert upscale(small, noise=30).noise == 30


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.full((8, 8, 3), 200.0), {}, "divide by 255"),
        (np.full((8, 8, 3), np.nan), {}, "NaN"),
        (np.zeros((3, 8, 8)), {}, "channels-first"),
        (np.zeros((1, 8, 8, 3)), {}, "one non-empty"),
        (np.zeros((0, 8)), {}, "non-empty"),
        (np.zeros((8, 8), int), {}, "white level"),
        ("photo.png", {}, "read the file"),
        (np.zeros((8, 8)), {"scale": 9}, "unsupported scale 9"),
        (np.zeros((8, 8)), {"scale": 0.5}, "unsupported scale 0.5"),
        (np.zeros((8, 8)), {"scale": np.nan}, "unsupported scale nan"),
        (np.zeros((8, 8)), {"scale": True}, "unsupported scale True"),
        (np.zeros((8, 8)), {"scale": 2, "width": 16}, "only one of"),
        (np.zeros((8, 8)), {"height": 7}, "give a height from 8 to 64"),
        (np.zeros((8, 8)), {"region": (4, 0, 5, 8)}, "outside the picture, which is 8x8"),
        (np.zeros((8, 8)), {"region": (0, 0, 0, 8)}, "X, Y, W, H"),
        (np.zeros((8, 8)), {"noise": np.nan}, "noise is nan"),
        (np.zeros((8, 8)), {"align": "left"}, "align"),
        (np.zeros((8, 8)), {"strength": 2}, "strength"),
        (np.zeros((8, 8)), {"tile": 8}, "tile"),
        (np.zeros((8, 8)), {"passes": 3}, "passes is 3"),
        (np.zeros((8, 8)), {"precision": "int4"}, "precision is 'int4'"),
        (np.zeros((8, 8)), {"kernel": np.zeros((3, 3))}, "positive sum"),
        (np.zeros((8, 8)), {"kernel": np.ones(5)}, r"a row is kernel\[None\]"),
        (np.zeros((8, 8)), {"kernel": "cubic"}, "choose one of bicubic, lanczos"),
        (np.zeros((8, 8)), {"kernel": "gaussian:-1"}, "needs a width above 0"),
        (np.zeros((8, 8)), {"kernel": "box", "align": "corner"}, "on the center grid"),
        (np.ma.masked_all((8, 8)), {}, "masked everywhere"),
        (np.zeros((8, 8)), {"model": "compact_x3"}, "x3, not x2"),
        (np.broadcast_to(np.uint8(0), (20000, 20000)), {}, "limit of 250 megapixels"),
    ],
)
def test_bad_input_names_its_cause(image, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        upscale(image, **options)


def test_a_picture_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 10**9)
    with pytest.raises(ValueError, match=r"needs about 2\.\d GB.*1\.0 GB is free"):
        upscale(np.broadcast_to(np.uint8(0), (3000, 4000, 3)))


def test_the_widest_kernel_takes_little_memory_and_does_no_harm(photo, monkeypatch):
    needs, compile_ = [], jax.stages.Lowered.compile

    def noting(self, *options):
        compiled = compile_(self, *options)
        needs.append(compiled.memory_analysis().temp_size_in_bytes)
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", noting)
    low = np.uint8(ndimage.gaussian_filter(photo / 1, (31, 31, 0)).reshape(256, 2, 256, 2, 3).mean((1, 3)).round())
    truth, low = photo[100:260, 100:300], low[50:130, 50:150]
    result = upscale(low, kernel="gaussian:31").image
    assert 0 < max(needs) < 200e6
    assert reference.psnr(result, truth / 255) > reference.psnr(pillow(low, 2) / 255, truth / 255)
