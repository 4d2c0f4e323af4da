"""What slopes and wavefronts show: estimates, checks, metrics and pictures."""
