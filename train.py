"""The same as `udke train`; see --help."""

import sys

from udke_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
