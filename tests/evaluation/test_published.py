import numpy as np
import pytest
import reference
import scipy.io
from numpy.testing import assert_allclose
from PIL import Image

from udke_jax.evaluation import report
from udke_jax.evaluation.datasets.select import Selection


@pytest.fixture
def div2krk(build):
    folder = build({"lr_x2/im_{n}.png": 2, "lr_x4/im_{n}.png": 4, "gt/img_{n}_gt.png": 1})
    for scale in (2, 4):
        (folder / f"gt_k_x{scale}").mkdir()
        for n in (1, 2, 10):
            kernel = reference.gaussian(11, scale / 3 + n / 20)
            scipy.io.savemat(folder / f"gt_k_x{scale}/kernel_{n}.mat", {"Kernel": kernel})
    return folder


@pytest.mark.parametrize("scale", [2, 4])
def test_each_pair_gets_its_own_true_kernel(div2krk, scale):
    (made,) = Selection(scale=scale).folder(div2krk)
    expected = [reference.gaussian(11, scale / 3 + n / 20) for n in (1, 10, 2)]
    assert_allclose([case.kernel for case in made.cases], expected, atol=1e-7)
    assert_allclose(made.mean_kernel, np.mean(expected, 0), atol=1e-7)
    assert f"true kernels from gt_k_x{scale}" in made.origin


@pytest.mark.long
def test_a_model_takes_its_own_scale_and_is_scored_against_the_true_kernels(div2krk, udke, tmp_path):
    status, out, _ = udke("evaluate", "--model", "compact_x4", "--data", div2krk, "--passes", 1, "-o", tmp_path / "out")
    rows = {row["method"]: row for row in report.read(tmp_path / "out")["summary"]}
    assert status == 0
    assert "3 pairs at x4" in out
    assert (list(rows), rows["model"]["kernel_support"]) == (["bicubic", "mean-kernel", "true-kernel", "model"], "11")
    true = [reference.gaussian(11, 4 / 3 + n / 20) for n in (1, 2, 10)]
    expected = np.mean([reference.psnr(np.mean(true, 0), kernel) for kernel in true])
    assert rows["mean-kernel"]["kernel_psnr"] == pytest.approx(expected, abs=1e-3)


def test_a_published_kernel_keeps_its_support(div2krk, shared):
    source = shared / "data/kernels/files/div2krk_x2.mat"
    (div2krk / "gt_k_x2/kernel_1.mat").write_bytes(source.read_bytes())
    (made,) = Selection().folder(div2krk)
    assert_allclose(made.cases[0].kernel, scipy.io.loadmat(source)["Kernel"], atol=2e-3)


@pytest.mark.parametrize(("content", "cause"), [(None, "kernel for im_2"), (b"not MATLAB", "kernel_2.mat")])
def test_a_missing_or_damaged_kernel_is_refused(div2krk, content, cause):
    path = div2krk / "gt_k_x2/kernel_2.mat"
    path.write_bytes(content) if content else path.unlink()
    with pytest.raises(ValueError, match=cause):
        Selection().folder(div2krk)


def test_a_truth_is_cropped_to_a_multiple_of_the_scale_and_no_further(div2krk, bicubic):
    flags, path = ("--data", div2krk, "--scale", 4), div2krk / "gt/img_1_gt.png"
    before, truth = bicubic(*flags)[0]["images"], np.asarray(Image.open(path))
    Image.fromarray(np.pad(truth, ((0, 3), (0, 1), (0, 0)))).save(path)
    assert bicubic(*flags)[0]["images"] == before
    for wrong, cause in (
        (np.pad(truth, ((0, 4), (0, 0), (0, 0))), "HR is 108x100, which is not 4 times LR's 27x24"),
        (truth[:-1], "HR is 108x95"),
        (truth[::2, ::2], "the pair is x2"),
        (truth[::4, ::4], "pairs of one size"),
    ):
        Image.fromarray(wrong).save(path)
        assert cause in bicubic(*flags, status=1)[0]["failures"][0]["error"]


def test_under_levins_score_a_thin_true_kernel_is_not_interpolated(build):
    folder = build({"blurred/{w}.png": 1, "sharp/{w}.png": 1})
    (folder / "kernels").mkdir()
    for path in (folder / "sharp").iterdir():
        np.save(folder / "kernels" / path.stem, np.pad([[0.6, 0.4], [0, 0]], (1, 4)))
    (case, *_) = Selection(protocol="levin").folder(folder)[0].cases
    middle = len(case.kernel) // 2
    assert case.kernel[middle, middle : middle + 2] == pytest.approx([0.6, 0.4])
