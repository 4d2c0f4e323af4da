"""The linear operators, as they are defined. They know nothing of priors, problems or solvers."""
