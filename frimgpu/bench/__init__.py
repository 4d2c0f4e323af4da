"""The throughput test: frimgpu and its peers, on the same frames in the same run."""
