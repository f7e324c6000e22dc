def test_each_set_below_a_folder_gets_its_own_rows_and_the_rest_is_named(build, bicubic):
    build({"HR/{w}.png": 1, "LR_bicubic/X2/{w}x2.png": 2}, "all/Set5")
    build({"2/N_{n}_HR.png": 1, "2/N_{n}_LR2.png": 2}, "all/Nikon")
    results, said = bicubic("--data", build({"{w}.png": 1}, "all/photos").parent)
    assert [(row["set"], row["images"]) for row in results["summary"]] == [("all/Nikon", 3), ("all/Set5", 3)]
    assert "not used: photos" in said


def test_a_stored_set_below_the_folder_keeps_its_manifest(udke, bicubic, photos, tmp_path):
    assert udke("degrade", "--data", photos, "--protocol", "fkp", "-o", tmp_path / "all/set")[0] == 0
    (row,) = bicubic("--data", tmp_path / "all")[0]["summary"]
    assert (row["set"], row["grid"], row["crop"]) == ("all/set", "fkp", 2)


def test_pairs_are_not_degraded_again_but_their_truths_can_be(build, bicubic, photos):
    folder = build({"{w}_SRF_2_HR.png": 1, "{w}_SRF_2_LR.png": 2, "{w}_SRF_4_HR.png": 1, "{w}_SRF_4_LR.png": 4})
    assert "degraded already" in bicubic("--data", folder, "--protocol", "bicubic", status=1)[1]
    (ours,), (plain,) = (
        bicubic(*source, "--protocol", "bicubic")[0]["summary"] for source in (("--hr", folder), ("--data", photos))
    )
    assert (ours["images"], ours["psnr_y"]) == (3, plain["psnr_y"])


def test_lr_pictures_alone_have_no_image_scores(build, bicubic):
    folder = build({"DIV2K_test_LR_unknown/X2/{n}x2.png": 2})
    for source in (("--data", folder), ("--lr", folder / "DIV2K_test_LR_unknown")):
        results, said = bicubic(*source)
        assert "psnr_y" not in results["summary"][0]
        assert "3 LR pictures" in said
