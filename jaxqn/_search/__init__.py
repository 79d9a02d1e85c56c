"""The line searches: pure step functions without branches."""
