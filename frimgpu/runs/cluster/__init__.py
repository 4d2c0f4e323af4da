"""Runs on Dask. Workers read and write their own chunks, and send back only their numbers."""
