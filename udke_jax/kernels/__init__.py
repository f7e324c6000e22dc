"""Blur kernels: arithmetic, random ones, and their files."""
