"""Direct and iterative solvers."""
