import runpy

import numpy as np
import pytest
import reference
from scipy import ndimage
from skimage import color
from skimage.metrics import peak_signal_noise_ratio

from udke_jax.evaluation import metrics
from udke_jax.evaluation.protocols import PROTOCOLS


def image_scores(estimate, truth, protocol, scale, crop=None):
    crop = protocol.unscored(scale) if crop is None else crop
    return metrics.scores_of(*metrics.comparable(estimate, truth, protocol, crop), protocol)


def test_scores_agree_with_scikit_image_and_with_wangs_formula(photo):
    truth = photo[:64, 200:280] / 255
    estimate = ndimage.gaussian_filter(truth, (1, 1, 0))
    scores = image_scores(estimate, truth, PROTOCOLS["fkp"], 2)
    a, b = (color.rgb2ycbcr(image)[2:-2, 2:-2, 0] for image in (estimate, truth))
    assert scores["psnr_y"] == pytest.approx(peak_signal_noise_ratio(b, a, data_range=255), abs=1e-4)
    assert scores["psnr_rgb"] == pytest.approx(peak_signal_noise_ratio(truth[2:-2, 2:-2], estimate[2:-2, 2:-2]))
    ma, mb, aa, bb, ab = (ndimage.gaussian_filter(v, 1.5, radius=5)[5:-5, 5:-5] for v in (a, b, a * a, b * b, a * b))
    c1, c2 = 2.55**2, 7.65**2
    ssim = (2 * ma * mb + c1) * (2 * (ab - ma * mb) + c2) / (ma**2 + mb**2 + c1) / (aa + bb - ma**2 - mb**2 + c2)
    assert scores["ssim_y"] == pytest.approx(ssim.mean(), abs=1e-5)


def test_kernel_psnr_is_over_the_true_support_and_lr_psnr_finds_a_perfect_fit(photo):
    true, scene = np.arange(25.0).reshape(5, 5) / 300, photo[:60, :60] / 255
    scores = metrics.kernel_scores(np.pad(true + 0.001, 3, constant_values=1), true, PROTOCOLS["camera"])
    assert scores == {"kernel_psnr": pytest.approx(60), "kernel_support": 5}
    assert metrics.kernel_scores(np.full((3, 3), 0.001), np.zeros((3, 3)), PROTOCOLS["paper"])["kernel_psnr"] == 100
    low = reference.degrade(scene, true, 3) + 0.01
    assert metrics.redegraded_psnr(scene, true, low, 3)["lr_psnr"] == pytest.approx(40, abs=1e-3)


def test_the_chosen_border_replaces_the_protocols(photo):
    truth = photo[:40, 200:240] / 255
    framed = np.pad(truth[3:-3, 3:-3], ((3, 3), (3, 3), (0, 0)))
    for crop in (0, 2, 3):
        scores = image_scores(framed, truth, PROTOCOLS["fkp"], 4, crop=crop)
        assert (scores["psnr_rgb"] == metrics.CEILING) == (crop == 3)
    with pytest.raises(ValueError, match="less a border of 20, is too small"):
        image_scores(framed, truth, PROTOCOLS["fkp"], 4, crop=20)


def test_bicubic_on_set5_gives_the_well_known_row(bicubic, shared):
    flags = ("--protocol", "bicubic", "--crop", 2, "--ssim-window", "gaussian")
    (row,) = bicubic("--data", shared / "data/Set5", *flags)[0]["summary"]
    assert (row["psnr_y"], row["ssim_y"]) == (pytest.approx(33.66, abs=0.04), pytest.approx(0.9299, abs=1e-3))


def test_levins_score_forgives_a_shift_of_up_to_five_pixels(photo):
    truth = photo[100:200, 150:260] / 255
    noisy = (truth + np.random.default_rng(0).normal(0, 0.01, truth.shape[:2])[..., None]).clip(0, 1)
    error = ((noisy - truth) @ [0.299, 0.587, 0.114])[15:-15, 15:-15]

    def score(estimate):
        return image_scores(estimate, truth, PROTOCOLS["levin"], 1)["psnr_y"]

    for shift in ((0, 0), (5, -5), (-3, 2)):
        assert score(np.roll(noisy, shift, (0, 1))) == pytest.approx(-10 * np.log10(np.mean(error**2)))
    assert score(np.roll(noisy, 7, 0)) < 25


def test_levins_score_is_the_blur_benchmarks(shared):
    script = runpy.run_path(shared / "score_blur.py")
    blurred, truth = (
        script["read"](shared / f"data/blur/shake/{side}/im02_ker04.png") for side in ("blurred", "sharp")
    )
    ours = image_scores(blurred[..., None] / 255, truth[..., None] / 255, PROTOCOLS["levin"], 1)
    assert ours["psnr_y"] == pytest.approx(script["psnr"](blurred / 255, truth), abs=1e-6)
