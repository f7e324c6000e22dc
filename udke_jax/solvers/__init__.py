"""The two least-squares solves. Imports only JAX and NumPy."""
