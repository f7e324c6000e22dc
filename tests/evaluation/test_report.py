import json
import re

import pytest

from udke_jax.evaluation import report


def test_results_of_a_newer_format_are_refused(tmp_path):
    (tmp_path / "results.json").write_text(json.dumps({"format": report.FORMAT, "format_version": 2}))
    with pytest.raises(ValueError, match="newer"):
        report.read(tmp_path)


def test_every_table_gives_the_border_and_the_grid(bicubic, photos, tmp_path):
    for flags, crop in (((), "2"), (("--crop", 0), "0"), (("--crop", 5), "5")):
        _, said = bicubic("--data", photos, "--protocol", "fkp", *flags)
        for table in (said, (tmp_path / "out/summary.csv").read_text()):
            assert re.search(rf"(?s)crop\W+grid\b.*\d\W+{crop}\W+fkp\b", table)
        for kind in ("md", "tex"):
            assert f"(crop {crop}, fkp grid)" in (tmp_path / f"out/summary.{kind}").read_text()
