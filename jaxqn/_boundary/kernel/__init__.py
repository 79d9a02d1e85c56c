"""A small solve as one CPU kernel: when to ask XLA for that, and what must be rewritten first."""
