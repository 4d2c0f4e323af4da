"""`Reconstructor`, and what it shares with `Tomograph`: batches, streams and Dask arrays."""

from frimgpu.reconstructor.reconstructor import Reconstructor

__all__ = ["Reconstructor"]
