"""Slopes as people have them, turned into radians in frimgpu's order."""
