"""Each kind of problem as the operators that conjugate gradients need."""
