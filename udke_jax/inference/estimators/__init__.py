"""Estimates made from the pixels, without a model."""
