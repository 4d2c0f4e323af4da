"""Turns a night of recordings into its seeing, its Strehl ratio and its temporal spectra."""
