"""PWLS, its penalties, and the sums of terms that solvers minimise."""
