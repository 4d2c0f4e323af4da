"""Runs from file to file: in chunks, resumable, on one machine or on a Dask cluster."""
