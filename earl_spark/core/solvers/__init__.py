"""Minimizes the penalized risk of linear rules: pointwise losses, the objective, and its solvers."""
