import shutil

import pytest
from PIL import Image

from udke_jax.evaluation import report


@pytest.fixture
def build(tmp_path, photo):
    """Write three scenes under each pattern, shrunk by its factor. `{n}` is 1, 2 and 10, and `{w}` a word."""

    def write(patterns, root="set"):
        for n, word, top, left in ((1, "baby", 40, 160), (2, "box2", 330, 100), (10, "fox3", 350, 280)):
            truth = Image.fromarray(photo[top : top + 96, left : left + 108])
            for pattern, factor in patterns.items():
                path = tmp_path / root / pattern.format(n=n, w=word)
                path.parent.mkdir(parents=True, exist_ok=True)
                truth.resize((108 // factor, 96 // factor), Image.Resampling.BICUBIC).save(path)
        return tmp_path / root

    return write


@pytest.fixture
def bicubic(udke, tmp_path):
    """Score the bicubic baseline. Returns the results, if there are any, and all that was printed."""

    def run(*flags, status=0):
        out = tmp_path / "out"
        shutil.rmtree(out, ignore_errors=True)
        found, *printed = udke("evaluate", "--baselines", "bicubic", "-o", out, "--figures", 0, *flags)
        assert found == status, printed
        return report.read(out) if (out / "results.json").exists() else None, "".join(printed)

    return run
