"""A run on several hosts: joining them, and what they must agree on. Every host calls these in the same order."""

import contextlib
import json
import os
import re
import secrets
import socket
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils, topologies

from udke_jax.errors import require
from udke_jax.storage import paths

SHARING_WAIT = 15.0  # Seconds in which a new file must reach the other hosts.
_BYTES = 4096


def join(detect: bool, coordinator: str | None, processes: Any, process_id: Any, bind: str | None) -> None:
    """As `udke train`'s flags for several hosts ask. Call this before anything uses a device."""
    manual = (coordinator, processes, process_id)
    if manual.count(None) not in (0, 3):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if not (coordinator or detect):
        if bind:
            raise ValueError("--coordinator-bind needs --coordinator or --distributed")
        return
    bind = bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
    for address in filter(None, (coordinator, bind)):
        _host_and_port(address)
    # GPU hosts would share out their autotuning, and wait for good for one that found its program in a cache.
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_gpu_shard_autotuning" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_shard_autotuning=false".strip()
    # The trainer handles SIGTERM itself, and JAX's own service would take the signal from it.
    jax.config.update("jax_enable_preemption_service", False)
    if not coordinator:
        jax.distributed.initialize(local_device_ids=_local_gpus(), coordinator_bind_address=bind)
        return
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id is {process_id}, but must be from 0 to one less than --processes")
    if process_id == 0:
        _check_bind(bind or coordinator)
    jax.distributed.initialize(*manual, cluster_detection_method="deactivate", coordinator_bind_address=bind)


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(f"{address} is not of the form HOST:PORT")
    return host.strip("[]"), int(port)


def _check_bind(address: str) -> None:
    """JAX crashes where it cannot listen, and does not say why."""
    host, port = _host_and_port(address)
    try:
        *others, last = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        for found in (*others, last):
            try:
                socket.create_server(found[4], family=found[0]).close()
                return
            except OSError:
                if found is last:
                    raise
    except OSError as error:
        raise OSError(
            f"the coordinator cannot listen on {address}: {error.strerror}. Choose a free port, and if the other hosts "
            f"know this one by an address that is not its own, add --coordinator-bind 0.0.0.0:{port}"
        ) from error


def _local_gpus() -> list[int] | None:
    """This task's share of the visible GPUs. Empty means all, and None leaves it to JAX.

    JAX takes one GPU for each task, so the others would idle under the usual one task a node.
    """
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    tasks = _count("OMPI_COMM_WORLD_LOCAL_SIZE") or _slurm_tasks_here()
    place = _count("OMPI_COMM_WORLD_LOCAL_RANK" if _count("OMPI_COMM_WORLD_LOCAL_SIZE") else "SLURM_LOCALID")
    if not tasks:
        return None
    visible = len(re.findall("[^,]+", os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    if tasks == 1 or visible == 1 or "SLURM_GPUS_PER_TASK" in os.environ:  # The task sees only its own.
        return []
    share, idle = divmod(visible, tasks)
    if idle or not share:
        warnings.warn(f"{tasks} tasks may leave GPUs of this node idle; start one task a node", stacklevel=2)
    return list(range(place * share, (place + 1) * share)) or None


def _slurm_tasks_here() -> int:
    """0 outside Slurm, which writes the nodes' counts as in "2(x3),1"."""
    listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE", "")
    counts = [int(n) for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed) for _ in range(int(times or 1))]
    node = _count("SLURM_NODEID")
    if node < len(counts):
        return counts[node]
    return _count("SLURM_NTASKS") // (_count("SLURM_STEP_NUM_NODES") or 1)


def _count(variable: str) -> int:
    return int(os.environ.get(variable) or 0)


def tpu_slice(topology: str) -> list[Any]:
    """Devices that can be compiled for and not run on. Call this before anything uses a device."""
    # As it loads, libtpu would ask a cloud's metadata server which slice this machine belongs to.
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    os.environ.setdefault("TPU_ACCELERATOR_TYPE", "v5litepod-4")  # Unused, but it complains without these two.
    os.environ.setdefault("TPU_WORKER_HOSTNAMES", "localhost")
    require("libtpu", "tpu")
    jax.config.update("jax_platforms", "cpu")
    chip, _, shape = topology.partition(":")
    options: dict[str, Any] = {}
    if shape == "1x1":  # The default is hosts of four chips.
        options["chips_per_host_bounds"] = (1, 1, 1)
    if chip == "v4":  # A rented chip's two cores are one device.
        options["chip_config_name"] = "megacore"
    try:
        return list(topologies.get_topology_desc(topology, "tpu", **options).devices)
    except jax.errors.JaxRuntimeError as error:
        raise ValueError(
            f"cannot compile for {topology!r}; name a slice such as v5e:1x1, v5e:2x2, v6e:4x4 or v5p:2x2x1 ({error})"
        ) from error


def gather(value: Any) -> list[Any]:
    """Each host's value, which must be short as JSON."""
    if jax.process_count() == 1:
        return [value]
    rows = multihost_utils.process_allgather(np.frombuffer(json.dumps(value).encode().ljust(_BYTES), np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


@contextlib.contextmanager
def together() -> Iterator[None]:
    """An error on one host ends them all with its cause. The others would wait for that host for good."""
    try:
        yield
    except Exception as error:
        gather((str(error) or type(error).__name__)[: _BYTES // 13])  # JSON may take 12 bytes for a character.
        raise
    for index, message in enumerate(gather("")):
        if message:
            raise OSError(f"process {index} failed: {message}")


def require_same(what: str, value: Any) -> None:
    values = gather(value)
    for index, other in enumerate(values):
        if other != values[0]:
            raise ValueError(f"the hosts disagree on {what}: process 0 has {values[0]}, and process {index} {other}")


def require_shared(folder: paths.Location) -> None:
    """Each host reads the checkpoints when a run resumes, and the first may be another machine by then."""
    if jax.process_count() == 1:
        return
    leader = jax.process_index() == 0
    name = f".shared-{gather(secrets.token_hex(8))[0]}"
    with together():
        if leader:
            paths.write_bytes(folder / name, b"")
    with together():
        deadline = time.monotonic() + SHARING_WAIT
        while name not in paths.names(folder) and time.monotonic() < deadline:
            time.sleep(0.5)
        shared = name in paths.names(folder)
    blind = [str(index) for index, shares in enumerate(gather(shared)) if not shares]
    if leader:
        (folder / name).unlink(missing_ok=True)
    if blind:
        raise OSError(
            f"the hosts do not share the workdir {folder}: process {', '.join(blind)} cannot see what process 0 "
            "writes. Use a gs:// workdir, or a file system that every host mounts"
        )
