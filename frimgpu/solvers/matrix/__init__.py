"""The reconstructor as a dense matrix: how it is built, and how it is applied."""
