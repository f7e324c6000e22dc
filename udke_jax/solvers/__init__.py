"""The two exact least-squares solves. Imports only JAX and NumPy."""
