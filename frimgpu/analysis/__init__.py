"""Estimates, metrics and pictures of slopes and wavefronts."""
