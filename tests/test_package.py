import ast
import re
import runpy
import tomllib
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"degradation"},
    {"solvers"},
    {"model", "simulation", "data", "io"},
    {"training", "evaluation", "inference"},
    {"page"},
    {"cli"},
]


def test_requirements_agree_with_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = [line for line in (ROOT / "requirements.txt").read_text().splitlines() if line and line[0] != "#"]
    assert lines == project["dependencies"] + project["optional-dependencies"]["train"]


def test_imports_run_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "udke_jax").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("udke_jax."):
                assert rank[node.module.split(".")[1]] <= rank[path.relative_to(ROOT).parts[1]], path


def test_the_page_runs_only_inference_and_reads_files():
    for path in (ROOT / "udke_jax/page").glob("*.py"):
        tree = ast.parse(path.read_text())
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert {name.split(".")[1] for name in modules if name.startswith("udke_jax.")} <= {"page", "inference", "io"}


def test_the_demo_beats_bicubic_and_draws_its_figure(udke, tmp_path):
    status, out, _ = udke("demo", "-o", tmp_path / "demo.png")
    bicubic, ours = map(float, re.search(r"bicubic (\S+) dB, ours (\S+) dB", out).groups())
    assert (status, Image.open(tmp_path / "demo.png").format) == (0, "PNG")
    assert ours > bicubic + 3


def test_the_kernel_example_recovers_the_kernel():
    assert runpy.run_path(ROOT / "examples/recover_kernel.py")["main"]() < 0.05


def test_the_learning_example_improves_the_restoration():
    before, after = runpy.run_path(ROOT / "examples/learn_through_solvers.py")["main"]()
    assert after > before + 5
