import errno
import os
import tempfile
import threading
from importlib.metadata import version
from pathlib import Path

# Before JAX starts. Subprocesses inherit these. `make test-gpu` leaves the platform to JAX.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# A threaded FFT's last bits depend on how many threads are free, and some tests compare two runs exactly.
_FLAGS = "--xla_force_host_platform_device_count=4 --xla_cpu_multi_thread_eigen=false"
_FLAGS += " --xla_cpu_parallel_codegen_split_count=1"  # The other core runs tests too.
if version("jaxlib").startswith("0.10."):  # Its older code generator takes half the time. Later releases lack it.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_FLAGS}".strip()
_cache = tempfile.TemporaryDirectory(prefix="udke-test-cache-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _cache.name)
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its threads would spin against the other test process.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# Most programs here take longer to compile than to run. The commands' own and the tutorials' are optimised.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import shapes

shapes.install()

import hypothesis
import jax
import pytest
from PIL import Image
from skimage import data

from udke_jax.cli.main import main
from udke_jax.degradation.xla import standard_promotion
from udke_jax.model import programs

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def true_float32():
    """The tolerances are float32's, and an accelerator multiplies in less unless it is told otherwise."""
    if jax.default_backend() != "cpu":
        jax.config.update("jax_default_matmul_precision", "highest")


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("UDKE_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        absent = pytest.fail if os.environ.get("UDKE_REQUIRE_SHARED") else pytest.skip
        absent("the reference data is absent; set UDKE_SHARED to its folder")
    return folder


@pytest.fixture(scope="module", autouse=True)
def few_programs():
    """Each compiled program takes memory mappings, and Linux ends a process that has 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        programs._programs.clear()
        jax.clear_caches()


@pytest.fixture
def inner_function():
    """For a test that calls one without passing an entry point, which allows broadcasting."""
    with standard_promotion():
        yield


@pytest.fixture
def float64():
    if jax.default_backend() == "tpu":
        pytest.skip("a TPU has no FFT in float64")
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def photo():
    return data.astronaut()


@pytest.fixture
def photos(tmp_path, photo):
    folder = tmp_path / "photos"
    folder.mkdir()
    for name, top, left in (("a", 40, 160), ("b", 330, 100), ("c", 350, 280)):
        Image.fromarray(photo[top : top + 96, left : left + 108]).save(folder / f"{name}.png")
    return folder


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """A fake of gs://bucket on loopback. With this variable set, the client looks for no credentials."""
    from fake_bucket import Store

    from udke_jax.storage.paths import _client

    with Store() as store:
        threading.Thread(target=store.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{store.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user-cache"))
        _client.cache_clear()
        yield store
        store.shutdown()


@pytest.fixture
def mount(monkeypatch, tmp_path):
    """A folder that refuses renames, as a mounted bucket may."""
    folder = tmp_path / "mount"

    def refusing(call):
        def refuse(target, *rest, **options):
            if str(target).startswith(str(folder)):
                raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
            return call(target, *rest, **options)

        return refuse

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    return folder


@pytest.fixture
def udke(capsys):
    """Run the command in this process. Returns its status, standard output and standard error."""

    def run(*args):
        status = main([str(arg) for arg in args])
        return status, *capsys.readouterr()

    return run
