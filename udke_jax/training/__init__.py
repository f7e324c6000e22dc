"""Training from an ml-collections config."""

from udke_jax.errors import require

require("ml_collections", "train")  # Reading a config needs nothing else of that extra.
