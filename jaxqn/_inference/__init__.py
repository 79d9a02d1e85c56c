"""From a minimum to its errors."""
