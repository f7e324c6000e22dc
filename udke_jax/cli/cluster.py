"""The flags that join several hosts into one run."""

from __future__ import annotations

import argparse
import os
import re
import socket

from udke_jax.cli.common import say


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="let JAX find the cluster (TPU pod, Slurm, MPI)")
    add("--coordinator", metavar="HOST:PORT", help="or name process 0's address, with the next two")
    add("--processes", type=int)
    add("--process-id", type=int)
    add(
        "--coordinator-bind",
        metavar="ADDRESS:PORT",
        help="where process 0 listens, such as 0.0.0.0:1234 (default: --coordinator's address, or else all of them)",
    )


def join(args: argparse.Namespace) -> None:
    """Call this before anything uses a device."""
    import jax

    manual = (args.coordinator, args.processes, args.process_id)
    if manual.count(None) not in (0, 3):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if not (args.coordinator or args.distributed):
        if args.coordinator_bind:
            raise ValueError("--coordinator-bind needs --coordinator or --distributed")
        if (tasks := _count("SLURM_STEP_NUM_TASKS")) > 1:
            say(f"warning: Slurm started {tasks} tasks, and without --distributed each trains alone")
        return
    bind = args.coordinator_bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or args.coordinator
    for address in filter(None, (args.coordinator, bind)):
        _host_and_port(address)
    # The trainer handles SIGTERM itself, and JAX's own service would take the signal from it.
    jax.config.update("jax_enable_preemption_service", False)
    if not args.coordinator:
        jax.distributed.initialize(local_device_ids=_local_gpus(), coordinator_bind_address=bind)
        return
    if not 0 <= args.process_id < args.processes:
        raise ValueError(f"--process-id is {args.process_id}, but must be from 0 to one less than --processes")
    if args.process_id == 0:
        _check_bind(bind)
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
        say("note: each task takes one GPU. To use all of a node's, start one task a node, or one for each GPU")
        return None
    share, idle = divmod(visible, tasks)
    if idle:
        say(f"warning: {idle} of this node's {visible} GPUs stay idle under {tasks} tasks; start one task a node")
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
