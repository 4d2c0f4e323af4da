"""Reads a closed loop's commands and matrices, so that its mirrors can be added back."""
