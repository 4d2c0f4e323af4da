"""The methods that solve a problem, written once for all back ends."""
