"""TPU slices that are not at hand. The compiler in libtpu needs only their names."""

from __future__ import annotations

import os
from typing import Any

import jax
from jax.experimental import topologies

from udke_jax.io.extras import require


def devices_of(topology: str) -> list[Any]:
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
