import sys

from udke_jax.cli.main import main

sys.exit(main())
