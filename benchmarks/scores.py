"""Running `udke` for a table, and putting the table in its place in the docs."""

import hashlib
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from udke_jax.evaluation import report
from udke_jax.model.store import locate
from udke_jax.storage.paths import write_text

DOCS = Path(__file__).parent.parent / "docs"
Summary = dict[tuple[Any, ...], dict[str, Any]]  # By set, noise and method.


def udke(*words: object) -> None:
    print("udke", *words, flush=True)
    done = subprocess.run([sys.executable, "-m", "udke_jax", *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])


def evaluate(work: Path, model: str | Path, *flags: object) -> Summary:
    words = ["--model", str(model), "--figures", "0", *map(str, flags)]
    folder = work / hashlib.sha256(locate(words[1]).read_bytes() + repr(words).encode()).hexdigest()[:16]
    if not (folder / "results.json").exists():
        udke("evaluate", *words, "-o", folder)
    results = report.read(folder)
    if results["failures"]:
        raise ValueError(f"some images failed: see {folder}")
    return {(row["set"], row["noise"], row["method"]): row for row in results["summary"]}


def publish(tables: dict[str, str]) -> None:
    """Each replaces the table under the line `<!-- table: NAME -->`, or all up to `<!-- end -->` if that comes next."""
    for name, table in tables.items():
        print(f"\n{table}", flush=True)
        place = re.compile(rf"(?<=<!-- table: {name} -->\n)((?:(?!<!--).*\n)*(?=<!-- end -->)|(?:\|.*\n)*)")
        (page,) = (page for page in DOCS.glob("*.md") if place.search(page.read_text()))
        before, _, after = place.split(page.read_text(), 1)
        write_text(page, f"{before}{table}\n{after}")
