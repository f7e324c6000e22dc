import platform
import subprocess
import sys

import pytest

from udke_jax import resources

# One block in a hundred stays, so that the heap cannot simply shrink from its top.
SCRIPT = """
import psutil
from udke_jax import resources

blocks = [b"x" * size for size in [50_000] * 4000][99::100]
before = psutil.Process().memory_info().rss
resources.release_memory()
print(before - psutil.Process().memory_info().rss)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked")
def test_freed_blocks_between_live_ones_go_back_to_the_system():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert int(done.stdout) > 0.5 * 50_000 * 4000


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 4e9, "slurm/job_7/step_0/memory.max": "max"}, 4e9),
        ("0::/user.slice/a.scope", {"user.slice/memory.max": 8e9, "user.slice/a.scope/memory.max": 3e9}, 3e9),
        ("5:cpu:/other\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 2e9}, 2e9),
        ("0::/outside/the/container", {"memory.max": 5e9}, 5e9),
        ("0::/a", {"b/memory.max": 1e9}, float("inf")),
    ],
    ids=["Slurm", "systemd", "version 1", "container", "another group"],
)
def test_the_memory_limit_is_the_tightest_above_this_process(tmp_path, monkeypatch, groups, files, limit):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        (path := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text if isinstance(text, str) else int(text)}\n")
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    assert resources.memory_limit() == limit
    assert resources.available_memory() < limit
