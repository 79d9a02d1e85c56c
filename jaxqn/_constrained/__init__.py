"""Sequential quadratic programming, on flat real vectors."""
