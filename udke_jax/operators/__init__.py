"""Forward operators, and restoration with any of them. Imports only JAX and NumPy."""
