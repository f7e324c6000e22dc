import os
import subprocess
import sys

SCRIPT = """
import warnings, jax
from udke_jax.cli import common
common.use_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
warnings.showwarning = common.show_warning
print(jax.jit(lambda x: 2 * x)(3))
"""


def test_a_cache_entry_that_was_cut_short_is_replaced_in_silence(tmp_path):
    def run():
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True, check=True)
        assert (done.stdout, done.stderr) == ("6\n", "")

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    whole = entry.read_bytes()
    for length in (len(whole) // 2, 0):
        entry.write_bytes(whole[:length])
        run()
        assert entry.stat().st_size > 0.9 * len(whole)
