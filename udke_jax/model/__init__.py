"""Algorithm 1, the sets of parts that it can run with, and model files."""
