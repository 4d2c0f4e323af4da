"""Finds one sensor's frames among a file's arrays: which array, and its layout, mask and unit."""
