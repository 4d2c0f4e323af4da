"""`Reconstructor`, and what it shares with `Tomograph`: batches, streams and Dask arrays."""

# Released pickles look for the class here.
from frimgpu.reconstructor.reconstructor import Reconstructor

__all__ = ["Reconstructor"]
