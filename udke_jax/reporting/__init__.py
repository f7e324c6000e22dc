"""Figures, and users' text in tables."""
