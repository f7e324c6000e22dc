import numpy as np
import pytest
from PIL import Image, ImageFilter
from skimage.metrics import peak_signal_noise_ratio

from udke_jax.evaluation.datasets import names


def scales(*patterns, truth=None):
    """Each pattern at x2, x3 and x4. `truth` is one that is repeated at full size for each scale."""
    made = {pattern.replace("#", str(s)): s for pattern in patterns for s in (2, 3, 4)}
    return made | ({truth.replace("#", str(s)): 1 for s in (2, 3, 4)} if truth else {})


LAYOUTS = {
    "DIV2K": scales("DIV2K_valid_LR_unknown/X#/08{n:02}x#.png", truth="DIV2K_valid_HR/08{n:02}.png"),
    "DIV2K unzipped": scales(
        "DIV2K_valid_LR_bicubic_X#/DIV2K_valid_LR_bicubic/X#/08{n:02}x#.png",
        truth="DIV2K_valid_HR/DIV2K_valid_HR/08{n:02}.png",
    ),
    "DIV2K flat": scales("LR/08{n:02}x#.png", truth="HR/08{n:02}.png"),
    "DIV2KRK": scales("lr_x#/im_{n}.png", truth="gt/img_{n}_gt.png"),
    "EDSR": scales("LR_bicubic/X#/{w}x#.png", truth="HR/{w}.png"),
    "BasicSR": scales("LRbicx#/{w}.png", truth="GTmod12/{w}.png") | {"original/{w}.png": 1},
    "SelfExSR": scales("image_SRF_#/img_{n:03}_SRF_#_LR.png", truth="image_SRF_#/img_{n:03}_SRF_#_HR.png")
    | {"image_SRF_2/img_{n:03}_SRF_2_SRCNN.png": 1},
    "SelfExSR flat": scales("img_{n:03}_SRF_#_LR.png", truth="img_{n:03}_SRF_#_HR.png"),
    "RealSR": scales("Canon/Test/#/Canon_{n:03}_LR#.png", truth="Canon/Test/#/Canon_{n:03}_HR.png"),
    "RealSR flat": scales("Canon_{n:03}_LR#.png", truth="Canon_{n:03}_HR.png"),
    "LR by scale": scales("x#/LR/{w}.png", truth="x#/HR/{w}.png"),
    "LR in DRealSR": scales("Test_x#/test_LR/DSC_{n}_x1.png", truth="Test_x#/test_HR/DSC_{n}_x#.png"),
    "LR in words": scales("LowRes_#x/{w}.bmp", truth="GroundTruth/{w}.png"),
}


def pillow_psnr(folder, scale):
    scores = []
    for path in folder.iterdir():
        truth = Image.open(path)
        low = truth.resize((108 // scale, 96 // scale), Image.Resampling.BICUBIC)
        pair = (truth, low.resize(truth.size, Image.Resampling.BICUBIC))
        scores.append(peak_signal_noise_ratio(*(np.asarray(picture)[8:-8, 8:-8] for picture in pair)))
    return np.mean(scores)


@pytest.mark.parametrize(("case", "scale"), [(str, 2), (str.upper, 3), (str.lower, 4)])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_is_paired_at_the_wanted_scale_in_any_letter_case(build, name, case, scale):
    folder = build({case(k).replace("{N", "{n").replace("{W", "{w"): v for k, v in LAYOUTS[name].items()})
    (layout,) = names.find(folder, scale)
    assert len(layout.pairs) == 3
    for _, (low,), (high,) in layout.pairs:
        assert "SRCNN" not in high.name.upper()
        shrunk = Image.open(high).resize((108 // scale, 96 // scale), Image.Resampling.BICUBIC)
        assert np.array_equal(shrunk, Image.open(low))
    with pytest.raises(ValueError, match="pairs for x2, x3, x4 but not for x8"):
        names.find(folder, 8)


DEBLURRING = {
    "plain": ("input/{n}.png", "target/{n}.png"),
    "RealBlur": ("scene{n:03}/blur/blur_1.png", "scene{n:03}/gt/gt_1.png"),
    "RealBlur, one scene": ("scene1/blur/blur_{n}.png", "scene1/gt/gt_{n}.png"),
    "REDS": ("val_blur/{n:03}/00000000.png", "val_sharp/{n:03}/00000000.png"),
    "DPDD": ("test_c/source/1P0A{n:03}1.png", "test_c/target/1P0A{n:03}0.png"),
    "GoPro": ("test/GOPR0{n}_11_00/blur/000001.png", "test/GOPR0{n}_11_00/sharp/000001.png"),
    "suffixes": ("{w}_blur.png", "{w}_sharp.png"),
    "one suffix": ("{w}_blurred.png", "{w}.png"),
    "prefixes": ("blurry_{n}.png", "GT_{n}.png"),
}


@pytest.mark.parametrize("name", DEBLURRING)
def test_deblurring_sets_are_pairs_with_one_mean(build, bicubic, photos, name):
    blurred, sharp = DEBLURRING[name]
    folder = build({blurred: 1, sharp: 1} | ({blurred.replace("blur", "blur_gamma"): 1} if name == "GoPro" else {}))
    scores = []
    for n, w in ((1, "baby"), (2, "box2"), (10, "fox3")):
        truth = Image.open(path := folder / blurred.format(n=n, w=w)).copy()
        truth.filter(ImageFilter.GaussianBlur(2)).save(path)
        scores.append(peak_signal_noise_ratio(np.asarray(truth), np.asarray(Image.open(path))))
    (row,) = bicubic("--data", folder, "--scale", 1)[0]["summary"]
    assert (row["images"], row["psnr_rgb"]) == (3, pytest.approx(np.mean(scores), abs=1e-3))


def test_an_incomplete_deblurring_set_has_no_figure(build, bicubic):
    folder = build(dict.fromkeys(DEBLURRING["DPDD"], 1), "dpdd")
    next(folder.glob("*/target/*")).unlink()
    assert "no partner of the same name" in bicubic("--data", folder, "--protocol", "levin", status=1)[1]
    folder = build(dict.fromkeys(DEBLURRING["RealBlur"], 1), "realblur")
    (folder / "scene002/gt/gt_1.png").unlink()
    (failure,) = bicubic("--data", folder, "--scale", 1, status=1)[0]["failures"]
    assert failure["image"].startswith("scene002")


def test_the_splits_of_one_download_are_sets_of_their_own(build):
    sides = {"LR_bicubic/X2/{n}x2.png": 2, "HR/{n}.png": 1}
    folder = build({f"DIV2K_{split}_{side}": n for split in ("train", "valid") for side, n in sides.items()})
    assert [layout.name for layout in names.find(folder, 2)] == ["DIV2K_train_LR_bicubic", "DIV2K_valid_LR_bicubic"]


@pytest.mark.parametrize("name", ["selfex", "lr_gt", "div2krk", "edsr", "div2k_names"])
def test_the_reported_layouts_give_one_pair_each(bicubic, shared, name):
    (row,) = bicubic("--data", shared / "data/cases/layouts" / name)[0]["summary"]
    assert (row["images"], row["noise"], row["grid"]) == (1, None, "center")


@pytest.mark.parametrize(
    ("patterns", "cause"),
    [
        ({"HR/{w}.png": 1, "LR_bicubic/X2/{w}x2.png": 2, "LR_unknown/X2/{w}x2.png": 2}, "LR_bicubic, LR_unknown"),
        ({"GTmod12/{w}.png": 1, "GTmod4/{w}.png": 1, "LRbicx2/{w}.png": 2}, "each of GTmod12, GTmod4"),
        ({"hr/{w}.png": 1, "lr_x2/{n}.png": 2, "lr_x4/{n}.png": 4}, "no partner of the same name"),
        ({"masters/{w}.png": 1, "lr_x2/{w}.png": 2}, "no partner of the same name"),
    ],
)
def test_what_cannot_be_paired_for_certain_is_refused_with_the_cause(build, bicubic, patterns, cause):
    results, said = bicubic("--data", build(patterns), status=1)
    assert results is None
    assert cause in said
    assert "--lr DIR --hr DIR" in said


def test_files_without_a_partner_are_named_and_counted(build, bicubic):
    folder = build(LAYOUTS["DIV2KRK"])
    (folder / "gt/img_1_gt.png").unlink()
    (folder / "lr_x2/im_2.png").unlink()
    results, said = bicubic("--data", folder, status=1)
    assert "no HR file is named im_1" in said
    assert "no LR file is named img_2_gt" in said
    assert ([row["image"] for row in results["images"]], len(results["failures"])) == (["im_10"], 2)


def test_plain_folders_are_read_as_they_always_were_and_what_is_beside_them_is_named(build, bicubic):
    folder = build({"lr/{n}/{w}.png": 2, "hr/{n}/{w}.png": 1, "gt/{n}/{w}.png": 1, "lr_x2/{n}/{w}.png": 2})
    results, said = bicubic("--data", folder)
    assert [row["image"] for row in results["images"]] == ["1/baby", "10/fox3", "2/box2"]
    assert "not used: gt/1, gt/10, gt/2, lr_x2/1" in said


def test_linked_folders_are_followed_but_not_round_a_loop(build, bicubic, tmp_path):
    real, links = build(LAYOUTS["EDSR"]), tmp_path / "links"
    links.mkdir()
    (links / "Set5").symlink_to(real)
    (links / "loop").symlink_to(links)
    assert [(row["set"], row["images"]) for row in bicubic("--data", links)[0]["summary"]] == [("links/Set5", 3)]


@pytest.mark.parametrize(
    ("patterns", "lr", "hr"),
    [
        ({"a/{w}_small.png": 2, "b/{w}_full_size.png": 1}, "a", "b"),
        ({"{w}.png": 1, "halved/{w}.png": 2}, "halved", ""),
        (LAYOUTS["EDSR"], "LR_bicubic", "HR"),
        (LAYOUTS["EDSR"], "LR_bicubic/X2", "HR"),
        (LAYOUTS["SelfExSR flat"], "", ""),
        (scales("{w}x#.png", truth="{w}.png"), "", ""),
        ({"{w}.png": 2, "{w}_HR.png": 1}, "", ""),
        ({"{w}_LR.png": 2, "{w}_HR.png": 1}, "", ""),
    ],
)
def test_two_named_folders_serve_any_other_layout(build, bicubic, photos, patterns, lr, hr):
    folder = build(patterns)
    (row,) = bicubic("--lr", folder / lr, "--hr", folder / hr, "--crop", 8)[0]["summary"]
    assert (row["images"], row["psnr_rgb"]) == (3, pytest.approx(pillow_psnr(photos, 2), abs=0.05))
