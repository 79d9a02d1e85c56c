"""The root finder. Like the minimiser, it sees flat real vectors and runs in the one loop."""
