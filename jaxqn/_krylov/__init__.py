"""Linear systems whose matrix is known only by its products with vectors."""
