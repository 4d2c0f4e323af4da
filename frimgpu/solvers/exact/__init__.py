"""The exact solver: a sparse Cholesky factor, and iterations for frames that lack slopes."""
