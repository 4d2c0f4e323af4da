"""Tomography on a GPU."""
