"""Whether a phase's step fits its devices, and what to change if it does not."""

import contextlib
from typing import Any

import jax
import psutil
from jax.sharding import Mesh
from ml_collections import ConfigDict

from udke_jax.resources import device_memory, memory_limit
from udke_jax.training.config import Phase


def check_fit(step: jax.stages.Compiled, config: ConfigDict, phase: Phase, mesh: Mesh) -> str:
    """What the step needs, against what there is. Raise MemoryError if the devices cannot hold it."""
    device = mesh.local_devices[0]
    needed = needs(step)
    present = capacity(device)
    if not needed:
        return "compiles, but the compiler gives no estimate of its memory"
    place = f"each {device.device_kind}"
    if device.platform == "cpu":  # Its devices share one memory.
        needed *= len(mesh.local_devices)
        place = "this machine"
    if not present:
        return f"needs {needed / 1e9:.2f} GB on {place}, which does not say how much it has"
    summary = f"needs {needed / 1e9:.2f} GB of the {present / 1e9:.2f} GB on {place}"
    if needed > present:
        raise MemoryError(f"the phase {phase.name} {summary}. {_remedy(config, phase, mesh, needed / present)}")
    return summary


def needs(program: jax.stages.Compiled) -> int:
    """Bytes on each device by the compiler's count, or 0 if it gives none."""
    sizes: Any = program.memory_analysis()
    if sizes is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return int(held + sizes.temp_size_in_bytes + sizes.generated_code_size_in_bytes)


def capacity(device: Any) -> int:
    """The bytes that JAX may use on it, or 0 if that is unknown."""
    if device.platform == "cpu":
        return int(min(psutil.virtual_memory().total, memory_limit()) + psutil.swap_memory().total)
    try:
        return int((device.memory_stats() or {}).get("bytes_limit", 0))
    except jax.errors.JaxRuntimeError:  # A device that is only compiled for.
        return int(getattr(device, "device_memory_bytes_limit", 0))


def explained(config: ConfigDict, phase: Phase, mesh: Mesh) -> contextlib.AbstractContextManager[None]:
    return device_memory(
        lambda why: f"the phase {phase.name} ran out of memory ({why}). {_remedy(config, phase, mesh)}"
    )


def _remedy(config: ConfigDict, phase: Phase, mesh: Mesh, excess: float = 1) -> str:
    def flag(name: str) -> str:
        own = name in config.pretrain.get(phase.name, ())
        return f"--config.{f'pretrain.{phase.name}' if own else 'train'}.{name}"

    train = phase.train
    share = train.batch // mesh.size
    divisors = (n for n in range(1, share + 1) if share % n == 0)
    parts = next((n for n in divisors if n > train.accumulate * excess), share)
    cures = []
    if train.stages > 1 and not train.remat:
        cures.append(flag("remat"))
    if parts > train.accumulate:
        cures.append(f"{flag('accumulate')}={parts}")
    advice = f"Try {' or '.join(cures)}, which changes only the speed" if cures else f"Lower {flag('patch')}"
    if mesh.local_devices[0].platform == "gpu":
        advice += "; JAX takes 75% of a GPU unless XLA_CLIENT_MEM_FRACTION gives it more"
    return advice
