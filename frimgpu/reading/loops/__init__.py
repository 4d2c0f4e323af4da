"""A closed loop's commands and matrices, by which its mirrors are added back to its slopes."""
