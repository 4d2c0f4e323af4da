"""From a night of recordings to its seeing, its Strehl ratio and its spectra."""
