"""Blind image super-resolution by unfolded deep kernel estimation.

`__init__.pyi` lists the public names; the submodules are not public. Each name is imported on first use, so that the
solvers need nothing but JAX and `udke --help` does not even need that.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
