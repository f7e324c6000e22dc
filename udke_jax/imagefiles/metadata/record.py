"""Where the page still imports this from."""

from udke_jax.imagefiles.picture import Metadata

__all__ = ["Metadata"]
