"""The forward model: blur, then keep every scale-th pixel. Imports only JAX and NumPy."""
