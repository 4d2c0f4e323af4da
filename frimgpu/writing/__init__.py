"""Output files. None appears under its final name until it is whole."""
