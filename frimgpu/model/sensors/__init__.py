"""The wavefront sensors. `base.py` says what a new one needs."""
