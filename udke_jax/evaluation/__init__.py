"""Scoring models, and other methods, under named protocols."""
