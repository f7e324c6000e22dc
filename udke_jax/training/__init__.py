"""Training from an ml-collections config."""

from udke_jax.errors import require

for _module in ("ml_collections", "optax", "orbax.checkpoint", "tensorboardX", "filelock"):
    require(_module, "train")
