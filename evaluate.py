"""The same as `udke evaluate`; see --help."""

import sys

from udke_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
