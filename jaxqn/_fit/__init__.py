"""Least squares: a Gauss–Newton trust region, with a secant term for large residuals."""
