from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from udke_jax.evaluation.datasets import names


def matched(files, cases, scale=2):
    found = names.match_results({name: [Path(name)] for name in files}, cases, scale)
    return {case: [path.as_posix() for path in paths] for case, paths in found.items()}


@pytest.mark.parametrize(
    "pattern", ["{}", "{}_SwinIR", "{}_x2_SR", "{}x2_SwinIR", "{}-out", "ZSSR_{}", "visualization/{0}/{0}_5000"]
)
def test_a_result_goes_to_the_case_with_the_longest_whole_name(pattern):
    cases = dict.fromkeys(["a", "a_b", "img_1", "img_10", "Baby"], ())
    files = {case: pattern.format(case.lower()) for case in cases}
    assert matched(files.values(), cases) == {case: [name] for case, name in files.items()}
    del files["a"], files["img_1"]
    assert matched(files.values(), cases).keys() == files.keys()


def test_the_result_is_told_from_other_scales_and_from_the_saved_input_and_truth():
    assert matched(["a_x2_SR", "a_x2_LR", "a_x2_HR", "a_x4_SR"], {"a": ()}) == {"a": ["a_x2_SR"]}
    assert matched(["a", "a_SwinIR"], {"a": ()}) == {"a": ["a"]}


@pytest.mark.parametrize("name", ["a_HR", "a_x2_HR", "a_gt", "GT/a", "sharp_a", "a_LR", "a_input", "a_x4_SR"])
def test_the_truth_the_input_and_another_scale_never_stand_in_for_a_missing_result(name):
    assert matched([name], {"a": ()}) == {}


def test_a_truth_under_its_own_name_is_no_result(build, bicubic):
    folder = build({"lr_x2/im_{n}.png": 2, "gt/img_{n}_gt.png": 1})
    for rival in (folder / "gt", build({"img_{n}_gt.png": 1}, "rival")):
        assert len(bicubic("--data", folder, "--results", rival, status=1)[0]["failures"]) == 3
    for path in rival.iterdir():
        Image.fromarray(np.asarray(Image.open(path)) ^ 1).save(path)
    score = bicubic("--data", folder, "--results", rival)[0]["summary"][1]["psnr_rgb"]
    assert score == pytest.approx(20 * np.log10(255), abs=1e-3)


def test_results_may_be_named_after_either_side_and_two_of_them_are_an_error(build, bicubic):
    folder = build({"lr_x2/im_{n}.png": 2, "gt/img_{n}_gt.png": 1})
    first, second = build({"im_{n}_SwinIR.png": 1}, "first"), build({"img_{n}_gt_x2_SR.png": 1}, "second")
    results, _ = bicubic("--data", folder, "--results", first, second)
    assert [(row["images"], row["psnr_rgb"]) for row in results["summary"][1:]] == [(3, 100)] * 2
    _, said = bicubic("--data", folder, "--results", build({"im_{n}_HAT.png": 1}, "first"), status=1)
    assert "im_1_HAT.png, im_1_SwinIR.png" in said


def test_a_skipped_images_result_is_not_taken_for_another(build, bicubic):
    folder = build({"lr/{w}.png": 2, "hr/{w}.png": 1, "lr/{w}_b.png": 2, "hr/{w}_b.png": 1})
    rival = build({"{w}_SR.png": 1, "{w}_b_SR.png": 1}, "rival")
    assert bicubic("--data", folder, "--results", rival, "--every", 2)[0]["summary"][1]["images"] == 3
