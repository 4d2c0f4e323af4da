"""The exact solver on a GPU."""
