"""Direct methods on a GPU, as chains of dense products."""
