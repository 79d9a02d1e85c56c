"""The minimiser. It sees flat real vectors, and knows no pytree, option or method by name."""
