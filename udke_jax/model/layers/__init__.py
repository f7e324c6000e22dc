"""Layers that more than one set of parts uses."""
