import json

import pytest

from udke_jax.evaluation import report


def test_results_of_a_newer_format_are_refused(tmp_path):
    (tmp_path / "results.json").write_text(json.dumps({"format": report.FORMAT, "format_version": 2}))
    with pytest.raises(ValueError, match="newer"):
        report.read(tmp_path)
