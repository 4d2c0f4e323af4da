"""From the arrays of a file to one sensor's frames: which array, its layout, mask and unit."""
