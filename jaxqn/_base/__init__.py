"""What every layer uses: arithmetic, formulas, status codes, pytree classes and the loop."""
