"""Interpolation, and moving pictures between pixel grids."""
