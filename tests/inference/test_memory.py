import platform
import subprocess
import sys

import pytest

# One block in a hundred stays, so that the heap cannot simply shrink from its top.
SCRIPT = """
import psutil
from udke_jax.inference import memory

blocks = [b"x" * size for size in [50_000] * 4000][99::100]
before = psutil.Process().memory_info().rss
memory.give_back()
print(before - psutil.Process().memory_info().rss)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked")
def test_freed_blocks_between_live_ones_go_back_to_the_system():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert int(done.stdout) > 0.5 * 50_000 * 4000
