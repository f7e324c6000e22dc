"""Running `udke` for a table, and putting the table in its place in docs/results.md."""

import hashlib
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from udke_jax.evaluation import report
from udke_jax.model.store import locate
from udke_jax.storage.paths import write_text

PAGE = Path(__file__).parent.parent / "docs/results.md"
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
    """Each table replaces the one under the line `<!-- table: NAME -->`."""
    page = PAGE.read_text()
    for name, table in tables.items():
        print(f"\n{table}", flush=True)
        found = re.search(rf"<!-- table: {name} -->\n((?:\|.*\n)*)", page)
        if not found:
            raise ValueError(f"{PAGE} has no place for the table {name}")
        page = f"{page[: found.start(1)]}{table}\n{page[found.end(1) :]}"
    write_text(PAGE, page)
