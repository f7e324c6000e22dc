"""The forward model: blur, then keep every scale-th pixel.

This folder, `solvers` and `operators` import only JAX and NumPy, so jaxtyping is there for type checkers alone.
"""
