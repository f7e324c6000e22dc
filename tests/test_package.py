import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]


def imported(path):
    """The package's folders and top modules that a file imports when it runs."""
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module.startswith("udke_jax")]
    return {f"{node.module}.{name.name}".split(".")[1] for node in nodes for name in node.names}


def test_imports_run_down_the_table_in_contributing():
    order = re.findall(r"^\| `(\w+)/` \|", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    assert set(order) == {path.parent.name for path in (ROOT / "udke_jax").glob("*/__init__.py")}
    for index, folder in enumerate(order):
        above = set(order[:index])
        for path in (ROOT / "udke_jax" / folder).rglob("*.py"):
            assert not imported(path) & above, path


def test_no_module_imports_itself_by_way_of_others():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "udke_jax").rglob("*.py")}
    graph = {name: set() for name in names}
    for name, path in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)} & names.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(names)


def test_upscaling_an_array_loads_no_codec_and_the_solvers_only_jax():
    code = """
import sys, numpy, udke_jax
udke_jax.solve_k, udke_jax.solve_x
assert not {"flax", "psutil"} & set(sys.modules)
udke_jax.upscale(numpy.zeros((48, 48, 3), "uint8"))
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not [name for name in loaded if re.search("imagecodecs|tifffile|heif|ImagePlugin|imagefiles.images", name)]


def test_the_demo_replaces_only_its_own_figure(udke, tmp_path):
    Image.new("RGB", (8, 8)).save(mine := tmp_path / "mine.png")
    assert "exists" in udke("demo", "-o", mine)[2]
    assert Image.open(mine).size == (8, 8)


def test_the_demo_beats_bicubic_and_draws_its_figure(udke, tmp_path):
    status, out, _ = udke("demo", "-o", tmp_path / "demo.png")
    bicubic, ours = map(float, re.search(r"bicubic (\S+) dB, ours (\S+) dB", out).groups())
    assert (status, Image.open(tmp_path / "demo.png").format) == (0, "PNG")
    assert ours > bicubic + 3
    assert "exists" in udke("demo", "-o", tmp_path / "demo.png")[2]
