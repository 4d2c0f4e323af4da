"""Geometry, priors and coefficients: plain NumPy in float64, shared by every back end."""
