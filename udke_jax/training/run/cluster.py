"""Finding a run's devices: joining several hosts, and describing a TPU slice that is not at hand."""

from __future__ import annotations

import os
import re
import socket
import warnings
from typing import Any

import jax
from jax.experimental import topologies

from udke_jax.errors import require


def join(detect: bool, coordinator: str | None, processes: Any, process_id: Any, bind: str | None) -> None:
    """As `udke train`'s flags for several hosts ask. Call this before anything uses a device."""
    manual = (coordinator, processes, process_id)
    if manual.count(None) not in (0, 3):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if not (coordinator or detect):
        if bind:
            raise ValueError("--coordinator-bind needs --coordinator or --distributed")
        if (tasks := _count("SLURM_STEP_NUM_TASKS")) > 1:
            warnings.warn(f"Slurm started {tasks} tasks, and without --distributed each trains alone", stacklevel=2)
        return
    bind = bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
    for address in filter(None, (coordinator, bind)):
        _host_and_port(address)
    # GPU hosts would share out their autotuning, and wait for good for one that found its program in a cache.
    if "xla_gpu_shard_autotuning" not in (flags := os.environ.get("XLA_FLAGS", "")):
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
    """This task's share of the visible GPUs. Empty means all, and None leaves it to JAX, which takes one."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if _count("OMPI_COMM_WORLD_LOCAL_SIZE"):
        tasks, place = _count("OMPI_COMM_WORLD_LOCAL_SIZE"), _count("OMPI_COMM_WORLD_LOCAL_RANK")
    else:
        tasks, place = _slurm_tasks_here(), _count("SLURM_LOCALID")
    if not tasks:
        return None
    visible = len(re.findall("[^,]+", os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    if tasks == 1 or visible == 1 or "SLURM_GPUS_PER_TASK" in os.environ:  # The task sees only its own.
        return []
    if visible < tasks:
        warnings.warn(
            "each task takes one GPU. To use all of a node's, start one task a node, or one for each GPU", stacklevel=2
        )
        return None
    share, idle = divmod(visible, tasks)
    if idle:
        warnings.warn(
            f"{idle} of this node's {visible} GPUs stay idle under {tasks} tasks; start one task a node", stacklevel=2
        )
    return list(range(place * share, (place + 1) * share))


def _slurm_tasks_here() -> int:
    """0 outside Slurm, which writes the nodes' counts as in "2(x3),1"."""
    listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE", "")
    counts = [int(n) for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed) for _ in range(int(times or 1))]
    if (node := _count("SLURM_NODEID")) < len(counts):
        return counts[node]
    return _count("SLURM_NTASKS") // (_count("SLURM_STEP_NUM_NODES") or 1)


def _count(variable: str) -> int:
    return int(value) if (value := os.environ.get(variable, "")).isdecimal() else 0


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
