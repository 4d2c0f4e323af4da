"""The pyramid, compiled. `backends/pyramid_planes.py` describes its arrays."""
